//! The `pcc` command, on caches that real programs fill.

mod advise;
mod call_sites;
mod compare;
mod doctor;
mod manage;
mod run;
mod settings;
mod stats;
mod tiers;

use pcc_shim_tests::{Outcome, Sandbox};
use serde_json::Value;

const REFERENCE: &str = include_str!("../../../docs/reference.md");

/// `words` are separated by spaces.
fn pcc(sandbox: &Sandbox, words: &str) -> Outcome {
    pcc_shim_tests::run(&mut sandbox.pcc(&words.split(' ').collect::<Vec<_>>()))
}

/// Runs a shell script, without the preload, in which `pcc` is on the path.
fn shell(sandbox: &Sandbox, script: &str) -> Outcome {
    let program = std::path::PathBuf::from(sandbox.pcc(&[]).get_program());
    let script = format!("PATH=$1:$PATH; {script}");
    let mut command = sandbox.outsider(&["bash", "-c", &script, "bash"]);
    pcc_shim_tests::run(command.arg(program.parent().unwrap()))
}

/// The command's lines of JSON, all of whose fields must be in the reference.
#[track_caller]
fn json_lines(text: &str) -> Vec<Value> {
    let lines = pcc_shim_tests::Reports::parse(text).0;
    lines.iter().for_each(assert_documented);
    lines
}

#[track_caller]
fn json(sandbox: &Sandbox, words: &str) -> Vec<Value> {
    json_lines(&pcc(sandbox, words).success().stdout)
}

fn assert_documented(value: &Value) {
    for (field, inner) in value.as_object().into_iter().flatten() {
        let spellings = [format!("`{field}`"), format!(".{field}`")];
        let is_there = spellings.iter().any(|it| REFERENCE.contains(it));
        assert!(is_there, "docs/reference.md lacks the field {field}");
        assert_documented(inner);
    }
    (value.as_array().into_iter().flatten()).for_each(assert_documented);
}

#[track_caller]
fn assert_fails(outcome: Outcome, code: i32, cause: &str) {
    assert_eq!(outcome.status.code(), Some(code), "{outcome}");
    assert!(outcome.stderr.contains(cause), "{outcome}");
}

#[test]
fn the_man_page_and_the_completions_know_the_settings() {
    let sandbox = Sandbox::new();
    for what in ["man", "bash", "zsh", "fish"] {
        let text = pcc(&sandbox, &format!("generate {what}")).success().stdout;
        assert!(
            text.contains("coherence") && text.contains("doctor"),
            "{what}"
        );
    }
    let script = "source <(pcc generate bash); COMP_WORDS=(pcc run --coh) COMP_CWORD=2
        _pcc pcc --coh run; echo $COMPREPLY";
    assert_eq!(shell(&sandbox, script).success().stdout, "--coherence\n");
}

#[test]
fn a_library_whose_path_ld_preload_cannot_carry_is_copied_to_one_that_it_can() {
    let sandbox = Sandbox::new();
    let script = "mkdir 'a b:c'; cp $(which pcc) $(pcc lib) 'a b:c'
        'a b:c'/pcc run sha256sum data data >/dev/null; 'a b:c'/pcc lib";
    let library = shell(&sandbox, script).success().stdout;
    assert!(library.contains("/.local/share/pcc/"), "{library}");
    sandbox.take_reports().assert_hits(pcc_shim_tests::PASS);
}
