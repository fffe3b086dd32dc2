//! Runs `pcc`, and makes traces.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use pcc_trace::native::{Chunk, Read, Record};
use serde_json::Value;

/// `arguments` are separated by spaces.
pub fn pcc(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pcc"));
    command.args(arguments.split_whitespace());
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

pub fn run(command: &mut Command, input: impl AsRef<[u8]>) -> Output {
    let mut child = command.spawn().unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref());
    std::thread::scope(|scope| {
        // The command may well end without reading it all.
        scope.spawn(move || stdin.write_all(input).ok());
        child.wait_with_output().unwrap()
    })
}

pub fn stdout(command: &mut Command, input: impl AsRef<[u8]>) -> Vec<u8> {
    let output = run(command, input);
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    output.stdout
}

pub fn text(command: &mut Command, input: impl AsRef<[u8]>) -> String {
    String::from_utf8(stdout(command, input)).unwrap()
}

pub fn json_lines(command: &mut Command, input: impl AsRef<[u8]>) -> Vec<Value> {
    text(command, input)
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

pub fn column(lines: &[Value], field: &str) -> Vec<u64> {
    lines
        .iter()
        .map(|line| line[field].as_u64().unwrap())
        .collect()
}

/// Says why a test does not run; in CI every test must.
pub fn skip(why: &str) {
    assert!(std::env::var_os("CI").is_none(), "{why}");
    let test = std::thread::current();
    let line = format!("skipped {}: {why}\n", test.name().unwrap_or("a test"));
    // Unlike `eprintln!`, this is not captured.
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

pub fn shared_traces() -> Option<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/traces");
    if !folder.is_dir() {
        skip("there is no ../shared/traces");
        return None;
    }
    Some(folder)
}

pub fn block_list(blocks: impl IntoIterator<Item = u64>) -> String {
    blocks
        .into_iter()
        .map(|block| format!("{block}\n"))
        .collect()
}

/// A read of one 4K block.
pub fn read(signature: u64, file: u64, block: u64) -> Record<'static> {
    Record::Read(Read {
        signature,
        file,
        stream: 0,
        offset: block * 4096,
        length: 4096,
    })
}

/// What process 1 would record under a cache of 4K blocks.
pub fn native<'a>(records: impl IntoIterator<Item = Record<'a>>) -> Vec<u8> {
    let (mut chunk, mut bytes) = (Chunk::new(), Vec::new());
    for record in records {
        chunk.push_or_flush(&record, 1, 4096, |full| bytes.extend(full));
    }
    bytes.extend(chunk.finish(1, 4096));
    bytes
}
