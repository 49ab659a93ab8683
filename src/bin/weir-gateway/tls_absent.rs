//! Takes the place of `tls.rs` in an example that is built without the feature `gateway`.

use std::io;
use std::path::Path;

use super::wire::Stream;

const ABSENT: &str = "TLS needs a build with `--features gateway`";

pub enum Acceptor {}

impl Acceptor {
    pub fn new(_: &Path, _: &Path) -> Result<Self, String> {
        Err(ABSENT.into())
    }

    pub fn reload(&self) -> Result<(), String> {
        match *self {}
    }

    pub async fn accept(&self, _: impl Stream) -> io::Result<Box<dyn Stream>> {
        match *self {}
    }
}

pub enum Connector {}

impl Connector {
    pub fn new(_: Option<&Path>) -> Result<Self, String> {
        Err(ABSENT.into())
    }

    pub fn reload(&self) -> Result<(), String> {
        match *self {}
    }

    pub async fn connect(&self, _: &str, _: impl Stream) -> io::Result<Box<dyn Stream>> {
        match *self {}
    }
}

pub fn is_certificate_error(_: &io::Error) -> bool {
    false
}
