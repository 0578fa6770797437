//! A user with a folder of their own, and what their commands print.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use elmbflash_images::Image;
use elmbflash_protocol::crc32;
use serde_json::Value;
use tempfile::TempDir;

pub struct User {
    folder: TempDir,
}

impl User {
    /// The folder starts with `app.hex`, a small application.
    pub fn new() -> Self {
        let user = Self { folder: TempDir::new().unwrap() };
        user.make_image("app.hex", 700);
        user
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(self.folder.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// A jump, then bytes that do not compress and that differ with `size`.
    pub fn make_image(&self, name: &str, size: u32) -> Vec<u8> {
        let noise = (2..size).map(|at| crc32(&at.wrapping_mul(at + size).to_le_bytes()) as u8);
        let code: Vec<u8> = [0x0C, 0x94].into_iter().chain(noise).collect();
        self.write(name, Image::from_flash(&code).to_hex());
        code
    }

    /// Copies in a file from `tests/released`, which an earlier version wrote.
    pub fn take_released(&self, name: &str) -> Vec<u8> {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/released");
        fs::copy(format!("{folder}/{name}"), self.path(name)).unwrap();
        self.read(name)
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_elmbflash"));
        command.args(line.split_whitespace()).current_dir(self.folder.path());
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        for variable in ["ELMBFLASH_BUS", "ELMBFLASH_BITRATE", "ELMBFLASH_SIGNING_KEY"] {
            command.env_remove(variable);
        }
        command
    }

    pub fn run(&self, line: &str) -> Ran {
        self.command(line).output().unwrap().into()
    }
}

pub fn ran(command: &mut Command) -> Ran {
    command.output().unwrap().into()
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self:#?}");
        self
    }

    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "no {text:?} on stdout: {self:#?}");
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "no {text:?} on stderr: {self:#?}");
        self
    }

    /// Stdout, which must be one JSON document that agrees with the exit code.
    #[track_caller]
    pub fn json(self) -> Value {
        let document: Value = serde_json::from_str(&self.stdout).expect("one JSON document");
        assert_eq!(document["ok"], self.code == Some(0), "{self:#?}");
        assert_eq!(document["error"]["exit_code"].as_i64().unwrap_or(0) as i32, self.code.unwrap());
        document
    }
}
