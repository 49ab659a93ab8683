//! A Lua script, and one run of it.

use std::sync::OnceLock;

use redis::{Cmd, Script, ToRedisArgs};

pub(crate) struct Program {
    source: &'static str,
    hash: OnceLock<String>,
}

#[must_use]
pub(crate) struct Run {
    program: &'static Program,
    /// The number of keys, the keys and the arguments.
    words: Vec<Vec<u8>>,
}

impl Program {
    pub(crate) const fn new(source: &'static str) -> Self {
        let hash = OnceLock::new();
        Self { source, hash }
    }

    pub(crate) fn on<K: AsRef<str>>(&'static self, keys: impl IntoIterator<Item = K>) -> Run {
        let mut words = vec![Vec::new()];
        words.extend(keys.into_iter().map(|key| key.as_ref().into()));
        words[0] = (words.len() - 1).to_string().into();
        Run {
            program: self,
            words,
        }
    }
}

impl Run {
    pub(crate) fn arg(mut self, value: impl ToRedisArgs) -> Self {
        value.write_redis_args(&mut self.words);
        self
    }

    pub(super) fn by_hash(&self) -> Cmd {
        let Program { source, hash } = self.program;
        self.command(
            "EVALSHA",
            hash.get_or_init(|| Script::new(source).get_hash().to_owned()),
        )
    }

    /// For a server that does not know the script yet.
    pub(super) fn in_full(&self) -> Cmd {
        self.command("EVAL", self.program.source)
    }

    fn command(&self, verb: &str, script: &str) -> Cmd {
        let mut command = redis::cmd(verb);
        command.arg(script).arg(&self.words);
        command
    }
}
