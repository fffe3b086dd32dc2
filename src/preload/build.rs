//! Link options that keep the library quick to load and impossible to unload.

fn main() {
    // Loading libgcc_s would cost each process more than all the rest of the library does.
    println!("cargo::rustc-link-lib=static:-bundle=gcc_eh");
    // stdio's tables point into the library for as long as the process lives.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
