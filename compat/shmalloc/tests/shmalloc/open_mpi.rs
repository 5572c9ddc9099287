//! Building and running a program under Open MPI. The benchmark uses this too.

use std::path::Path;
use std::process::Command;

use test_support::{TempDir, root, run, scratch};

pub struct OpenMpi(TempDir);

impl OpenMpi {
    pub fn build(source: impl AsRef<Path>, optimization: &str) -> Self {
        let folder = scratch();
        let mut oshcc = Command::new("oshcc");
        run(oshcc.arg(root().join(source)).args([optimization, "-o", "program"]).current_dir(&folder));
        Self(folder)
    }

    /// The output and the errors. Debian's build crashes on its way out, so the status says nothing.
    pub fn run(&self, pes: usize, arguments: &[&str]) -> [String; 2] {
        let mut oshrun = Command::new("timeout");
        oshrun.args(["300", "oshrun", "--allow-run-as-root", "--oversubscribe", "-n", &pes.to_string()]);
        // Nothing may leave this machine: no remote launch, and only loopback and shared memory.
        oshrun.envs([
            ("OMPI_MCA_plm", "isolated"),
            ("OMPI_MCA_oob_tcp_if_include", "lo"),
            ("PMIX_MCA_ptl_tcp_if_include", "lo"),
            ("OMPI_MCA_pml", "ob1"),
            ("OMPI_MCA_btl", "self,vader"),
            ("UCX_TLS", "self,sm"),
            ("UCX_NET_DEVICES", "lo"),
        ]);
        oshrun.env("TMPDIR", self.0.path()).env("OMPI_MCA_btl_vader_backing_directory", self.0.path());
        let output = oshrun.arg("./program").args(arguments).current_dir(&self.0).output().unwrap();
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
    }
}
