//! Text from modules, files and arguments stays text. Characters that drive a terminal, turn the
//! direction of writing or cannot be seen are shown by their number.

use std::sync::LazyLock;

use serde_json::Value;

/// For text that must stay on one line: a name, a path, a message.
pub fn line(text: &str) -> String {
    escaped(text, |character| character.escape_unicode().to_string())
}

/// For our own text of several lines. A line break that came in with an argument is not ours.
pub fn lines(text: &str) -> String {
    let mut text = text.to_owned();
    for argument in ARGUMENTS_WITH_BREAKS.iter() {
        text = text.replace(argument, &line(argument));
    }
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

/// One line that parses back to `value`.
pub fn json(value: &Value) -> String {
    escaped(&value.to_string(), |character| {
        character.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect()
    })
}

/// Each such argument, and what may be its value as in `--output=VALUE`, `-oVALUE` or a quoted
/// command.
static ARGUMENTS_WITH_BREAKS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let mut parts = Vec::new();
    for argument in std::env::args_os().skip(1) {
        let argument = argument.to_string_lossy();
        let value = match argument.split_once('=') {
            Some((option, value)) if option.starts_with("--") => value,
            _ if argument.starts_with('-') => argument.get(2..).unwrap_or_default(),
            _ => &argument,
        };
        let forms = [&*argument, value].into_iter().chain(value.split(['\'', '"']));
        parts.extend(forms.filter(|part| part.contains('\n')).map(str::to_owned));
    }
    parts
});

fn escaped(text: &str, escape: impl Fn(char) -> String) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if is_hidden(character) { shown += &escape(character) } else { shown.push(character) }
    }
    shown
}

/// Controls, line separators, and Unicode's default ignorable code points, which include every
/// direction mark. Variation selectors pass, since emoji in file names have them.
fn is_hidden(character: char) -> bool {
    character.is_control()
        || matches!(character,
            '\u{AD}' | '\u{34F}' | '\u{61C}' | '\u{115F}'..='\u{1160}' | '\u{17B4}'..='\u{17B5}'
            | '\u{180B}'..='\u{180F}' | '\u{200B}'..='\u{200F}' | '\u{2028}'..='\u{202E}'
            | '\u{2060}'..='\u{206F}' | '\u{3164}' | '\u{FEFF}' | '\u{FFA0}'
            | '\u{FFF0}'..='\u{FFFB}' | '\u{1BCA0}'..='\u{1BCA3}' | '\u{1D173}'..='\u{1D17A}'
            | '\u{E0000}'..='\u{E0FFF}')
}
