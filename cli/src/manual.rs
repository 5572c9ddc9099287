//! Shell completions and the man page, both made from the definition of the command line.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Args, Command};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use crate::failure::Outcome;

/// Print completions for a shell
#[derive(Args)]
#[command(after_help = "Examples:\n  source <(shm-alloc completions bash)")]
pub struct Completions {
    /// The shell that will read them
    shell: Shell,
}

impl Completions {
    pub fn run(&self, mut command: Command) -> Outcome {
        // The generator panics if it cannot write.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "shm-alloc", &mut script);
        io::stdout().write_all(&script)?;
        Ok(ExitCode::SUCCESS)
    }
}

const ENVIRONMENT: &[(&str, &str)] = &[
    ("SHM_FILE", "The heap, if FILE is not given."),
    ("SHM_SIZE, SHM_MIN_ALLOC, SHM_MAX_ALLOC, SHM_MODE", "The settings of a new heap. Flags override them."),
    ("NO_COLOR", "Turns colour off. It is also off when the output is not a terminal."),
    ("CLICOLOR_FORCE", "Keeps colour on in a pipe."),
];

const STATUS: &[(&str, &str)] = &[
    ("0", "Success. For check, the heap is sound."),
    ("1", "The heap is damaged or truncated."),
    ("2", "Any other failure. For check, it could not look."),
];

/// Prints one page that covers every subcommand.
pub fn print_page(command: Command) -> Outcome {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let man = Man::new(command.clone()).source(concat!("shm-alloc ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    Roff::new().control("SH", ["COMMANDS"]).to_writer(&mut page)?;
    for subcommand in command.get_subcommands() {
        Roff::new().control("SS", [subcommand.get_name()]).to_writer(&mut page)?;
        let man = Man::new(subcommand.clone().mut_arg("help", |help| help.hide(true)));
        for render in
            [Man::render_synopsis_section, Man::render_description_section, Man::render_options_section]
        {
            let mut section = Vec::new();
            render(&man, &mut section)?;
            // The heading of each becomes a break between paragraphs.
            for line in String::from_utf8_lossy(&section).lines() {
                writeln!(page, "{}", if line.starts_with(".SH") { ".PP" } else { line })?;
            }
        }
        examples(Roff::new().control("PP", []), subcommand).to_writer(&mut page)?;
    }
    let mut end = Roff::new();
    for (heading, entries) in [("ENVIRONMENT", ENVIRONMENT), ("EXIT STATUS", STATUS)] {
        end.control("SH", [heading]);
        for &(term, meaning) in entries {
            end.control("TP", []).text([bold(term)]).text([roman(meaning)]);
        }
    }
    examples(end.control("SH", ["EXAMPLES"]), &command);
    end.control("SH", ["SEE ALSO"]).text([bold("shm_alloc"), roman("(3)")]).to_writer(&mut page)?;
    io::stdout().write_all(&page)?;
    Ok(ExitCode::SUCCESS)
}

fn examples<'a>(roff: &'a mut Roff, command: &Command) -> &'a mut Roff {
    let text = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    roff.control("EX", []);
    for line in text.lines().filter(|&line| line != "Examples:") {
        roff.text([roman(line)]);
    }
    roff.control("EE", [])
}
