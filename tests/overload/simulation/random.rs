//! Seeded random numbers, the same on every machine.

/// SplitMix64.
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    /// From 0 up to, but not including, 1.
    pub fn uniform(&mut self) -> f64 {
        (self.next() >> 11) as f64 / (1u64 << 53) as f64
    }

    pub fn below(&mut self, bound: u64) -> u64 {
        self.next() % bound
    }

    pub fn chance(&mut self, share: f64) -> bool {
        self.uniform() < share
    }

    /// `usual`, give or take 20%.
    pub fn around(&mut self, usual: f64) -> f64 {
        usual * (0.8 + 0.4 * self.uniform())
    }

    pub fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.uniform()).ln()
    }

    /// Its logarithm has a standard deviation of 1.
    pub fn log_normal(&mut self, mean: f64) -> f64 {
        let normal = self.exponential(2.0).sqrt() * (std::f64::consts::TAU * self.uniform()).cos();
        mean * (normal - 0.5).exp()
    }

    /// Of shape 1.5, and cut off at about 14 times the mean.
    pub fn pareto(&mut self, mean: f64) -> f64 {
        const CUT: f64 = 36.0;
        let drawn = self.exponential(1.0 / 1.5).exp().min(CUT);
        mean * drawn / (3.0 - 2.0 / CUT.sqrt())
    }
}
