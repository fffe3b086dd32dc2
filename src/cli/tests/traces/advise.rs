//! `pcc advise` on traces.

use std::process::Command;

use pcc_trace::native::{Frame, Record, Way};
use serde_json::Value;

use crate::support::*;

/// Eight passes over 16 MiB.
fn looping() -> impl Iterator<Item = Record<'static>> {
    (0..8 * 4096).map(|step| read(1, 1, step % 4096))
}

fn advice(flags: &str, trace: &[u8]) -> Value {
    json_lines(&mut pcc(&format!("advise - --json {flags}")), trace).remove(0)
}

#[test]
fn a_loop_gets_a_yes_with_the_saving_that_the_simulator_finds() {
    let trace = native(looping());
    let advice = advice("", &trace);
    assert_eq!(
        (&advice["verdict"], &advice["size"]),
        (&"yes".into(), &(12 << 20).into())
    );
    let policy = advice["policy"].as_str().unwrap();
    let misses = column(
        &json_lines(
            &mut pcc(&format!("sim -p lru,{policy} -s 12M --json")),
            &trace,
        ),
        "misses",
    );
    assert_eq!(advice["saved_bytes"], (misses[0] - misses[1]) * 4096);
}

#[test]
fn where_all_fits_the_answer_is_no_and_names_the_limit_that_changes_it() {
    let trace = native(looping());
    for flags in ["", "--memory 17M", "--size 1G"] {
        let advice = advice(flags, &trace);
        assert_eq!(advice["verdict_here"], "no");
        assert_eq!(advice["saved_bytes_here"], 0);
        let words = text(&mut pcc(&format!("advise - {flags}")), &trace);
        assert!(
            words.starts_with("No: all of the data fits")
                && words.contains("below a limit of about 16.0 MiB")
                && !words.contains("pcc run"),
            "{words}"
        );
    }
}

#[test]
fn a_loop_that_does_not_fit_gets_a_figure_and_less_regular_reads_a_range() {
    let trace = native(looping());
    let advice = advice("--size 12M", &trace);
    assert_eq!(advice["verdict_here"], "yes");
    assert_eq!(advice["kernel_disk_bytes_here"], 128 << 20);
    // Seven passes find the 9 or 10 MiB that pcc has left, once it has seen the loop.
    let saved = advice["saved_bytes_here"].as_u64().unwrap() >> 20;
    assert!((6 * 9..=7 * 10).contains(&saved), "{advice}");
    let words = text(&mut pcc("advise - --size 12M"), &trace);
    assert!(
        words.starts_with("Yes: pcc would save about") && words.contains("Try: pcc run -- "),
        "{words}"
    );

    let scattered = native((0..8 * 4096).map(|step| read(1, 1, step * 1001 % 4096)));
    // Each pass leaves out other files.
    let files = (0..8 * 256).filter(|step| (step + step / 256) % 4 != 0);
    let uneven = files.flat_map(|step| (0..16).map(move |block| read(1, step % 256, block)));
    for (trace, cause) in [(scattered, "scattered"), (native(uneven), "passes differ")] {
        let words = text(&mut pcc("advise - --size 10M"), trace);
        assert!(
            words.contains("would save between") && words.contains(cause),
            "{words}"
        );
    }
}

#[test]
fn a_mapping_whose_use_was_recorded_is_not_unseen() {
    let (file, bytes, way) = (1, 8 * (16 << 20), Way::Mmap);
    let trace = native(looping().chain([Record::Unseen { file, bytes, way }]));
    let words = text(&mut pcc("advise - --size 12M"), &trace);
    assert!(
        words.starts_with("Yes") && !words.contains("past pcc"),
        "{words}"
    );
}

#[test]
fn a_single_scan_gets_a_no() {
    let words = text(
        &mut pcc("advise -"),
        native((0..30_000).map(|block| read(1, 1, block))),
    );
    assert!(
        words.starts_with("No: the job reads nearly all of its data only once"),
        "{words}"
    );
}

#[test]
fn uniform_random_reads_get_a_no() {
    for (seed, reads) in [(1, 4000), (2, 20_000), (3, 80_000)] {
        let mut random = fastrand::Rng::with_seed(seed);
        assert_eq!(
            advice(
                "",
                &native((0..reads).map(|_| read(1, 1, random.u64(..4096))))
            )["verdict"],
            "no",
            "{reads}"
        );
    }
}

#[test]
fn a_loop_that_fits_in_the_given_size_gets_a_no() {
    let trace = native(looping());
    assert_eq!(
        [
            &advice("--size 8M", &trace)["verdict"],
            &advice("--size 1T", &trace)["verdict"]
        ],
        ["yes", "no"]
    );
}

#[test]
fn input_that_pcc_cannot_see_is_named() {
    let trace = native(looping().chain([Record::Unseen {
        file: 2,
        bytes: 3 << 27,
        way: Way::Mmap,
    }]));
    assert_eq!(advice("", &trace)["verdict"], "unseen");
    let words = text(&mut pcc("advise -"), &trace);
    assert!(
        words.contains("75.0% of the input went past pcc: 384 MiB mapped with mmap."),
        "{words}"
    );
}

#[test]
fn a_command_without_its_dashes_gets_a_hint() {
    let output = run(&mut pcc("advise sort"), "");
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("pcc advise -- sort"));
}

#[test]
fn chromium_finds_the_plots_and_shows_hostile_names_as_text() {
    let names: [&[u8]; 4] = [
        b"/<script>document.write('ran')</script>",
        b"/new\nline",
        b"/\x1b[31mred",
        b"/bad\xff\"><img src=x>",
    ];
    let mut records = vec![
        Record::Program { name: names[0] },
        Record::Module {
            id: 1,
            path: names[3],
            build_id: b"",
        },
    ];
    records.push(Record::CallSite {
        signature: 1,
        frames: &[Frame {
            module: 1,
            offset: 0x42,
        }],
    });
    records.extend(
        (1..)
            .zip(names)
            .map(|(id, path)| Record::File { id, path, size: 0 }),
    );
    records.extend(looping().chain((0..3000).map(|step| read(2, 2 + step / 1000, step))));
    let folder = tempfile::tempdir().unwrap();
    let (trace, page) = (
        folder.path().join("<script>.trace"),
        folder.path().join("page.html"),
    );
    std::fs::write(&trace, native(records)).unwrap();
    stdout(pcc("advise --html").arg(&page).arg(&trace), "");

    let mut chromium = Command::new("chromium");
    chromium.args(
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
            .split(' '),
    );
    chromium.args(["--disable-component-update", "--disable-sync", "--dump-dom"]);
    // Chromium does not start as root with its sandbox.
    chromium.args(
        rustix::process::geteuid()
            .is_root()
            .then_some("--no-sandbox"),
    );
    chromium.arg(format!(
        "--user-data-dir={}",
        folder.path().join("profile").display()
    ));
    let Ok(output) = chromium.arg(&page).output() else {
        return skip("chromium is not installed");
    };
    let dom = String::from_utf8(output.stdout).unwrap();

    let section = |id| {
        dom.split("<section id=\"")
            .find(|section| section.starts_with(id))
            .unwrap_or_else(|| panic!("no {id} in {dom}"))
    };
    for (id, shape, least) in [
        ("miss-ratios", "<circle", 40),
        ("blocks", "<rect", 500),
        ("partitions", "<polygon", 3),
    ] {
        assert!(
            section(id).contains("<svg") && section(id).matches(shape).count() >= least,
            "{id}"
        );
    }
    let shown = [
        "/&lt;script&gt;document.write('ran')&lt;/script&gt;",
        r"/new\nline",
        r"/\x1b[31mred",
        r#"/bad\xff"&gt;&lt;img src=x&gt;"#,
    ];
    for name in shown {
        assert!(
            section("files").contains(&format!("<td>{name}</td>")),
            "{name}"
        );
    }
    let sites = section("call-sites");
    assert!(
        sites.contains(shown[0])
            && sites.contains("img src=x&gt;+0x42")
            && sites.contains("looping"),
        "{sites}"
    );
    for markup in ["<script", "<img", "<link", "href=", "\x1b"] {
        assert!(!dom.contains(markup), "{markup}");
    }
}
