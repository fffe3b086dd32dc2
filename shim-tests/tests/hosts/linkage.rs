//! What the library asks of the loader and the kernel, read from its file and counted at a start.

use std::collections::BTreeSet;
use std::process::Command;

use pcc_shim_tests::{Probe, Sandbox, has_program, library, run};
use pcc_system::seccomp::{NEEDED, Optional};

fn objdump(flag: &str) -> String {
    run(Command::new("objdump").args([flag, &library()]))
        .success()
        .stdout
}

#[test]
fn the_library_needs_only_libc_and_nothing_after_glibc_2_28() {
    let headers = objdump("-p");
    let needed = headers
        .lines()
        .filter_map(|line| line.trim().strip_prefix("NEEDED"));
    assert_eq!(needed.map(str::trim).collect::<Vec<_>>(), ["libc.so.6"]);
    let symbols = objdump("-T");
    let is_required = |line: &&str| line.contains("*UND*") && !line.contains(" w ");
    let imports: Vec<_> = symbols.lines().filter(is_required).collect();
    assert!(imports.len() > 5, "{symbols}");
    for import in imports {
        // A name without a version is one that `build.rs` does not list. This one is the loader's.
        let minor = import.split_once("GLIBC_2.").and_then(|(_, rest)| {
            rest.split(|letter: char| !letter.is_ascii_digit())
                .next()?
                .parse::<u32>()
                .ok()
        });
        assert!(
            minor.is_some_and(|minor| minor <= 28) || import.ends_with(" __tls_get_addr"),
            "{import}"
        );
    }
}

/// A filter is judged by these lists, so a call that they lack could be a program's last.
#[test]
fn every_system_call_in_the_code_is_on_a_list() {
    let (mut made, mut number) = (BTreeSet::new(), None);
    for line in objdump("-d").lines() {
        let instruction = line.rsplit('\t').next().unwrap().trim();
        if instruction == "syscall" {
            made.extend(number.take());
        } else if instruction.ends_with(",%eax")
            || instruction.ends_with(",%rax")
            || instruction.starts_with("call")
        {
            let constant = instruction
                .strip_prefix("mov")
                .and_then(|operands| operands.trim().strip_prefix("$0x")?.strip_suffix(",%eax"));
            number = constant.and_then(|digits| i64::from_str_radix(digits, 16).ok());
        }
    }
    assert!(made.len() > 30, "{made:?}");
    let optional = Optional::ALL.iter().flat_map(|optional| optional.calls());
    // The first two only carry on the program's own call. rustix has the third, but never makes it.
    let others = &[
        libc::SYS_sendfile,
        libc::SYS_copy_file_range,
        libc::SYS_getcpu,
    ];
    let listed: BTreeSet<_> = NEEDED
        .iter()
        .chain(optional)
        .chain(others)
        .copied()
        .collect();
    assert_eq!(&made - &listed, BTreeSet::new(), "system calls by number");
}

#[test]
fn a_process_that_reads_nothing_pays_few_system_calls_and_page_faults() {
    if !has_program("strace") {
        return;
    }
    let (sandbox, probe) = (Sandbox::new(), Probe::build("tools"));
    let empty = Probe::build_with("sanitizer_options.c", &["-shared", "-fPIC"]);
    let [(our_calls, our_faults), (its_calls, its_faults)] =
        [library(), empty.path].map(|preload| {
            let variable = format!("LD_PRELOAD={preload}");
            let traced = ["strace", "-E", &variable, &probe.path, "read_nothing"];
            let calls = run(&mut sandbox.plain(&traced))
                .success()
                .stderr
                .lines()
                .count();
            // The count varies with where the modules come to lie.
            let faults = (0..9).map(|_| {
                let mut command = sandbox.plain(&probe.scenario("count_page_faults"));
                run(command.env("LD_PRELOAD", &preload))
                    .success()
                    .stdout
                    .trim()
                    .parse::<u64>()
                    .unwrap()
            });
            (calls, faults.min().unwrap())
        });
    assert!(
        our_calls <= its_calls + 10,
        "{our_calls} calls, and {its_calls} with an empty library"
    );
    assert!(
        our_faults <= its_faults + 28,
        "{our_faults} faults, and {its_faults} with an empty library"
    );
    assert!(sandbox.segments().is_empty());
}
