//! `segue lab report`.

use std::path::PathBuf;

use clap::Args;
use segue_api::Name;
use segue_command::output::{Output, progress, row, table};
use segue_lab::report::{self, Setting};

#[derive(Args)]
pub struct ReportArguments {
    /// One run of each workload, rather than five
    #[arg(long)]
    quick: bool,
    /// Run only this part; may be repeated
    #[arg(long, value_name = "NAME", value_parser = report::PARTS)]
    part: Vec<String>,
    /// Gets report.html, report.json and ping.svg
    #[arg(long, value_name = "DIRECTORY", default_value = "segue-report")]
    output: PathBuf,
}

pub fn run(arguments: ReportArguments, lab: &Name, output: Output) -> anyhow::Result<()> {
    let ReportArguments { quick, part, output: directory } = arguments;
    let program = &std::env::current_exe()?;
    let setting = Setting { lab, program, quick, parts: &part, progress: &progress };
    let report = report::run(&setting, &directory)?;
    output.result(&report, || {
        let rows = report
            .targets
            .iter()
            .map(|it| row![it.aim, it.measured, if it.met { "yes" } else { "NO" }]);
        let page = format!("The report is {}", directory.join("report.html").display());
        match report.targets.is_empty() {
            true => page,
            false => format!("\n{}\n\n{page}", table(["zero-loss", "measured", "met"], rows)),
        }
    })
}
