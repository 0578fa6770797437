//! The figures as a Markdown table, with a column for each chip.

use std::process::ExitCode;
use std::time::Duration;

use elmbflash_protocol::Chip;

/// One figure for one chip.
pub struct Row {
    case: String,
    value: f64,
    decimals: usize,
    unit: &'static str,
    /// The time behind a ratio.
    time: Option<Duration>,
    target: Option<Target>,
}

struct Target {
    limit: f64,
    /// Where the limit comes from, if it depends on other figures.
    formula: Option<&'static str>,
}

impl Row {
    pub fn number(case: &str, value: f64, decimals: usize, unit: &'static str) -> Self {
        Self { case: case.to_owned(), value, decimals, unit, time: None, target: None }
    }

    pub fn seconds(case: &str, time: Duration) -> Self {
        Self::number(case, time.as_secs_f64(), 2, "s")
    }

    pub fn ratio(case: &str, time: Duration, to: Duration, unit: &'static str) -> Self {
        Self { time: Some(time), ..Self::number(case, time.div_duration_f64(to), 2, unit) }
    }

    pub fn at_most(self, limit: f64) -> Self {
        Self { target: Some(Target { limit, formula: None }), ..self }
    }

    pub fn within(self, formula: &'static str, limit: f64) -> Self {
        Self { target: Some(Target { limit, formula: Some(formula) }), ..self }
    }

    fn is_missed(&self) -> bool {
        self.target.as_ref().is_some_and(|target| self.value > target.limit)
    }

    fn amount(&self, value: f64) -> String {
        format!("{value:.*} {}", self.decimals, self.unit).trim_end().to_owned()
    }

    fn target_cell(&self) -> String {
        match self.target {
            None => String::new(),
            Some(Target { limit, formula: None }) => format!("≤ {limit} {}", self.unit),
            Some(Target { limit, formula: Some(formula) }) => {
                format!("≤ {formula} = {}", self.amount(limit))
            }
        }
    }

    fn figure_cell(&self) -> String {
        let time = self.time.map(|time| format!(" ({:.2} s)", time.as_secs_f64()));
        let mark = if self.is_missed() { " **missed**" } else { "" };
        format!("{}{}{mark}", self.amount(self.value), time.unwrap_or_default())
    }
}

pub struct Table {
    misses: usize,
}

impl Table {
    pub fn start(chips: impl ExactSizeIterator<Item = Chip>) -> Self {
        let rule = "---|".repeat(chips.len());
        let names: String = chips.map(|chip| format!(" {chip} |")).collect();
        println!("| Case |{names} Target |\n|---|{rule}---|");
        Self { misses: 0 }
    }

    /// `columns` holds the same cases for each chip. Of a target with a formula, the first chip's
    /// is shown.
    pub fn print(&mut self, columns: impl Iterator<Item = Vec<Row>>) {
        let columns: Vec<Vec<Row>> = columns.collect();
        for (line, first) in columns[0].iter().enumerate() {
            let rows = || columns.iter().map(|column| &column[line]);
            let figures: String = rows().map(|row| format!(" {} |", row.figure_cell())).collect();
            let has_formula = first.target.as_ref().is_some_and(|it| it.formula.is_some());
            let mut targets: Vec<_> = rows().map(Row::target_cell).collect();
            targets.dedup_by(|next, kept| has_formula || next == kept);
            println!("| {} |{figures} {} |", first.case, targets.join(", "));
            self.misses += rows().filter(|row| row.is_missed()).count();
        }
    }

    pub fn verdict(self) -> ExitCode {
        if self.misses == 0 {
            return ExitCode::SUCCESS;
        }
        eprintln!("{} figures miss their targets", self.misses);
        ExitCode::FAILURE
    }
}
