//! Builds `libpcc.so` for `pcc` to carry, because `cargo install` installs no library.
//!
//! That is a second build, so only release builds do it. `PCC_EMBED=0`, which `make` sets, turns it
//! off, and `PCC_EMBED=1` turns it on for `cargo install --debug`.

use std::error::Error;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-env-changed=PCC_EMBED");
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    let embedded = out.join("libpcc.so");
    let is_wanted = match env::var("PCC_EMBED") {
        Ok(choice) => choice != "0",
        Err(_) => env::var("PROFILE")? == "release",
    };
    if !is_wanted {
        return Ok(fs::write(embedded, [])?);
    }

    let sources = [
        "../cache",
        "../ledger",
        "../policy",
        "../preload",
        "../settings",
        "../system",
        "../trace",
    ];
    for path in sources
        .iter()
        .chain(&["../../Cargo.toml", "../../Cargo.lock"])
    {
        println!("cargo::rerun-if-changed={path}");
    }
    // The outer cargo holds the lock on its own target folder.
    let (target, folder) = (env::var("TARGET")?, out.join("target"));
    let status = Command::new(env::var_os("CARGO").ok_or("CARGO is not set")?)
        .args(["build", "--release", "--locked", "--package", "pcc-preload"])
        .args(["--target", &target, "--target-dir"])
        .arg(&folder)
        .env("CARGO_BUILD_BUILD_DIR", &folder)
        .env("CARGO_PROFILE_RELEASE_STRIP", "symbols")
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()?;
    if !status.success() {
        return Err(format!("building libpcc.so failed: {status}").into());
    }
    fs::copy(folder.join(target).join("release/libpcc.so"), embedded)?;
    Ok(())
}
