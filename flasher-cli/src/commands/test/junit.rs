//! A test's report as JUnit XML, which CI systems display.

use elmbflash_emulator::check::{Check, Outcome, Report};

use crate::escape;

/// One test case for each check. An undecided one is an error, since it is neither good nor bad.
pub fn document(report: &Report, image: &str) -> String {
    let count = |outcome| report.checks.iter().filter(|check| check.outcome == outcome).count();
    let totals = format!(
        r#"tests="{}" failures="{}" errors="{}" skipped="{}""#,
        report.checks.len(),
        count(Outcome::Fail),
        count(Outcome::Undecided),
        count(Outcome::Skipped)
    );
    let mut lines = vec![
        r#"<?xml version="1.0" encoding="UTF-8"?>"#.to_owned(),
        format!(r#"<testsuites name="elmbflash test" {totals}>"#),
        format!(r#"  <testsuite name="{}" {totals}>"#, text(image)),
    ];
    lines.extend(report.checks.iter().map(test_case));
    if !report.warnings.is_empty() {
        let warnings: Vec<_> =
            report.warnings.iter().map(|it| format!("warning: {}", text(it))).collect();
        lines.push(format!("    <system-err>{}</system-err>", warnings.join("\n")));
    }
    lines.push("  </testsuite>\n</testsuites>\n".into());
    lines.join("\n")
}

fn test_case(check: &Check) -> String {
    let Check { subject, outcome, message, .. } = check;
    let head = format!(
        r#"    <testcase classname="{}" name="{}""#,
        subject.name(),
        text(&subject.to_string())
    );
    let message = text(message.as_deref().unwrap_or_default());
    let body = match outcome {
        Outcome::Pass => return head + "/>",
        Outcome::Skipped => format!(r#"<skipped message="{message}"/>"#),
        Outcome::Undecided => {
            format!(r#"<error type="undecided" message="{message}">{message}</error>"#)
        }
        Outcome::Fail => format!(r#"<failure type="fail" message="{message}">{message}</failure>"#),
    };
    format!("{head}>\n      {body}\n    </testcase>")
}

/// XML 1.0 has no way to write control characters, U+FFFE or U+FFFF.
fn text(text: &str) -> String {
    let plain = escape::line(text).replace(['\u{FFFE}', '\u{FFFF}'], "\u{FFFD}");
    plain.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
