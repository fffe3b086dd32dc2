//! The source stays in rooms that import downward only.

mod circles;
mod modules;

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

const MAX_FLAT_FILES: usize = 10;

fn entries(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn sources() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("src")
}

/// The folders under `folder` that have too many source files.
fn crowded(folder: &Path) -> Vec<PathBuf> {
    let (folders, files): (Vec<_>, Vec<_>) =
        entries(folder).into_iter().partition(|it| it.is_dir());
    let flat = files
        .iter()
        .filter(|it| it.extension() == Some("rs".as_ref()));
    let own = (flat.count() > MAX_FLAT_FILES).then(|| folder.to_owned());
    folders
        .iter()
        .flat_map(|it| crowded(it))
        .chain(own)
        .collect()
}

fn made_up(files: &[(impl AsRef<Path>, &str)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    folder
}

#[test]
fn no_crate_has_an_import_circle() {
    let mut found = Vec::new();
    for folder in entries(&sources()) {
        let roots = ["lib.rs", "main.rs"].map(|name| folder.join(name));
        let modules = modules::load(roots.iter().find(|root| root.exists()).unwrap());
        assert!(modules.len() > 1, "no modules were found in {folder:?}");
        let circles = circles::find(&modules).into_iter();
        found.extend(circles.map(|circle| format!("{}: {circle}", folder.display())));
    }
    assert!(found.is_empty(), "import circles:\n{}", found.join("\n"));
}

#[test]
fn no_folder_has_more_than_ten_files_lying_flat() {
    let mut found = crowded(&sources());
    // A file for each policy is that crate's order.
    found.retain(|folder| *folder != sources().join("policy"));
    assert!(found.is_empty(), "too many files in {found:?}");
}

/// `high` imports `low`, and `low::b` imports `low::a`. The text is that of `low::a`.
fn circles_with(text: &str) -> Vec<String> {
    let tree = made_up(&[
        (
            "lib.rs",
            "mod high; mod low; mod side; pub use high::Top as Peak; pub use side::*;",
        ),
        ("high.rs", "use crate::low::Base; pub struct Top(Base);"),
        ("side.rs", "pub fn aside() { crate::high::Top::new(); }"),
        (
            "low/mod.rs",
            "mod a; mod b; pub use a::Base; use b::helper;",
        ),
        ("low/a.rs", &format!("pub struct Base; {text}")),
        ("low/b.rs", "pub fn helper(_: super::Base) {}"),
    ]);
    circles::find(&modules::load(&tree.path().join("lib.rs")))
}

#[test]
fn a_circle_is_found_however_the_import_is_written() {
    assert_eq!(
        circles_with("use crate::high::Top;"),
        ["high names Base, low::a names crate::high::Top"]
    );
    for text in [
        "use crate::{high::{self}};",
        "use crate::Peak;",
        "fn f() { use super::super::high::*; }",
        "fn f() { crate::aside() }",
        "fn f(_: Vec<crate::Peak>) {}",
        "fn f() { assert!(g(crate::high::Top::new())); }",
        "macro_rules! m { () => { $crate::Peak } }",
        "mod inner { use super::super::b; }",
        "use super::*; fn f() { helper() }",
    ] {
        assert_eq!(circles_with(text).len(), 1, "{text}");
    }
}

#[test]
fn test_code_and_variables_make_no_circle() {
    for text in [
        "",
        "#[cfg(test)] use crate::Peak;",
        "#[cfg(test)] mod tests { use crate::Peak; }",
        "impl Base { #[cfg(test)] fn f(_: crate::Peak) {} }",
        "use super::*; fn f(b: u8) -> u8 { b }",
    ] {
        assert_eq!(circles_with(text), [""; 0], "{text}");
    }
}

#[test]
fn the_eleventh_file_crowds_a_folder() {
    let files: Vec<_> = (0..11).map(|n| (format!("room/m{n}.rs"), "")).collect();
    assert!(crowded(made_up(&files[..10]).path()).is_empty());
    let tree = made_up(&files);
    assert_eq!(crowded(tree.path()), [tree.path().join("room")]);
}
