//! Programs built against the original library, to run on it or, unchanged, on ours.

use std::process::Command;

use test_support::{Program, installed};

pub struct Client(Program);

impl Client {
    /// `None` if Debian's libmm-dev is not installed.
    pub fn build(source: &str) -> Option<Self> {
        let status = Command::new("dpkg-query").args(["-W", "-f=${db:Status-Status}", "libmm-dev"]).output();
        status
            .is_ok_and(|status| status.stdout == b"installed")
            .then(|| Self(Program::build(source, &[], &["-lmm"])))
    }

    pub fn on_original(&self) -> Command {
        let mut command = self.0.command();
        command.env_remove("LD_LIBRARY_PATH");
        command
    }

    pub fn on_ours(&self) -> Command {
        let mut command = self.0.command();
        command.env("LD_LIBRARY_PATH", installed("mm").join("lib"));
        command
    }
}
