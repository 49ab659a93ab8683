"""What a run measures."""

from dataclasses import dataclass


@dataclass
class Figure:
    name: str
    value: float
    # The targets, which hold for the shipped policy.
    at_least: float | None = None
    below: float | None = None

    def is_missed(self) -> bool:
        is_low = self.at_least is not None and self.value < self.at_least
        return is_low or (self.below is not None and self.value >= self.below)

    def target(self) -> str:
        if self.at_least is not None:
            return f"at least {self.at_least:g}"
        return "" if self.below is None else f"below {self.below:g}"
