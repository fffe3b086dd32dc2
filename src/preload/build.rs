//! Link options that keep the library quick to load, impossible to unload, and loadable anywhere.

use std::error::Error;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

/// All that the library may import, by symbol version. Each is in glibc 2.28's libc.so.6 and in
/// musl. `runtime/symbols` finds the rest, or does without.
const IMPORTS: [(&str, &str); 4] = [
    (
        "GLIBC_2.2.5",
        "__errno_location abort bcmp calloc environ free getcwd getenv malloc memchr memcmp \
         memmove memset munmap program_invocation_short_name pthread_setcancelstate readlink \
         realloc strlen sysconf",
    ),
    ("GLIBC_2.3", "realpath"),
    ("GLIBC_2.14", "memcpy"),
    ("GLIBC_2.16", "getauxval"),
];
const VARIABLES: [&str; 2] = ["environ", "program_invocation_short_name"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=build.rs");
    // Loading libgcc_s would cost each process more than all the rest of the library does.
    println!("cargo::rustc-link-lib=static:-bundle=gcc_eh");
    // stdio's tables point into the library for as long as the process lives.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    let folder = env::var("OUT_DIR")?;
    make_empty_libc(Path::new(&folder))?;
    println!("cargo::rustc-cdylib-link-arg=-L{folder}");
    Ok(())
}

/// Linking against this machine's libc would ask for its newest versions, and for glibc's loader by
/// name, which musl cannot give. So the linker is shown one that has only the names above.
fn make_empty_libc(folder: &Path) -> Result<(), Box<dyn Error>> {
    let (mut source, mut versions) = (String::new(), String::new());
    for (version, names) in IMPORTS {
        versions += &format!("{version} {{\n");
        for name in names.split(' ') {
            let kind = match VARIABLES.contains(&name) {
                true => "object",
                false => "function",
            };
            source += &format!(".globl {name}\n.type {name}, @{kind}\n{name}: .quad 0\n");
            versions += &format!("{name};\n");
        }
        versions += "};\n";
    }
    source += ".section .note.GNU-stack, \"\", @progbits\n";
    fs::write(folder.join("libc.s"), source)?;
    fs::write(folder.join("libc.versions"), versions)?;
    let compiler = env::var("RUSTC_LINKER").unwrap_or_else(|_| "cc".into());
    let status = Command::new(&compiler)
        .args(["-shared", "-nostdlib", "libc.s", "-o", "libc.so"])
        .arg("-Wl,-soname=libc.so.6,--version-script=libc.versions")
        .current_dir(folder)
        .status()
        .map_err(|error| format!("cannot run the C compiler {compiler}: {error}"))?;
    match status.success() {
        true => Ok(()),
        false => Err(format!("{compiler} failed: {status}").into()),
    }
}
