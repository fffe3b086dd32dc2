//! `pcc stats` and `pcc top`

use pcc_shim_tests::{BLOCK, PASS, Sandbox, has_program};
use serde_json::Value;

use crate::{REFERENCE, assert_fails, json, json_lines, pcc, shell};

fn sandbox_after_two_runs() -> Sandbox {
    let sandbox = Sandbox::new();
    shell(&sandbox, "pcc run sha256sum data; pcc run sha256sum data").success();
    sandbox
}

#[test]
fn a_programs_row_survives_its_exit() {
    let stats = &json(&sandbox_after_two_runs(), "stats --json --files")[0];
    assert_eq!([&stats["hits"], &stats["misses"]], [PASS, PASS]);
    assert_eq!(stats["resident_bytes"], PASS * BLOCK);
    assert_eq!(stats["processes"], Value::Array(vec![]));
    let program = &stats["programs"][0];
    assert_eq!(program["program"], "sha256sum");
    assert_eq!([&program["runs"], &program["hits"]], [2, PASS]);
    let partitions = program["partitions"].as_object().unwrap().values();
    assert_eq!(
        partitions.flat_map(Value::as_u64).sum::<u64>(),
        PASS * BLOCK
    );
    let file = &stats["files"][0];
    assert!(file["path"].as_str().unwrap().ends_with("/with/data"));
    assert_eq!(file["resident_bytes"], PASS * BLOCK);
}

#[test]
fn zeroing_keeps_the_blocks_and_a_ratio_of_nothing_is_a_dash() {
    let sandbox = sandbox_after_two_runs();
    let text = pcc(&sandbox, "stats --zero").success().stdout;
    assert!(text.contains("hit ratio  50.0% (64 hits"), "{text}");
    let text = pcc(&sandbox, "stats").success().stdout;
    assert!(
        text.contains("hit ratio  - (0 hits") && !text.contains('\x1b'),
        "{text}"
    );
    let stats = &json(&sandbox, "stats --json")[0];
    assert_eq!(stats["hit_ratio"], Value::Null);
    assert_eq!(stats["resident_bytes"], PASS * BLOCK);
}

#[test]
fn an_interval_shows_only_its_own_traffic() {
    let sandbox = sandbox_after_two_runs();
    let script = "pcc stats --interval 0.05 |
        { read; read idle; echo $idle; pcc run sha256sum data >/dev/null; grep -m1 %; }";
    let outcome = shell(&sandbox, script).success();
    let (idle, busy) = outcome.stdout.split_once('\n').unwrap();
    assert!(idle.starts_with("0 - 0 B"), "{outcome}");
    assert!(busy.contains(" 100.0% "), "{outcome}");
    assert_eq!(outcome.stderr, "", "a broken pipe is silent");
    assert_eq!(json(&sandbox, "stats --json -i 0.01 -n 3").len(), 3);
}

#[test]
fn prometheus_text_has_the_counters_under_documented_names() {
    let text = pcc(&sandbox_after_two_runs(), "stats --prometheus --files").stdout;
    for sample in [
        "# TYPE pcc_hits_total counter\npcc_hits_total{cache=\"default\"} 64\n",
        "pcc_program_runs_total{cache=\"default\",program=\"sha256sum\"} 2\n",
    ] {
        assert!(text.contains(sample), "{text}");
    }
    for name in text
        .lines()
        .filter_map(|line| Some(line.split_once('{')?.0))
    {
        let counter = name
            .trim_start_matches("pcc_")
            .trim_start_matches("program_");
        let spellings = [name, counter.trim_end_matches("_total")];
        let is_there = |name: &&str| REFERENCE.contains(&format!("`{name}`"));
        assert!(spellings.iter().any(is_there), "{name}");
    }
}

#[test]
fn hostile_names_stay_text_in_every_output() {
    let mut sandbox = Sandbox::new();
    sandbox.unset("PCC_REPORT_FORMAT").set("PCC_REPORT", "off");
    let name = r#"name=$'<script>\n\e[2J\xff"\\'"#;
    let script = format!(
        r#"{name}; cp data "$name.txt"; cp $(which sha256sum) "$name"; sync "$name.txt"; sleep 1.05
        pcc run --report stderr "./$name" "$name.txt" 2>&1 >/dev/null"#
    );
    let mut shown = vec![shell(&sandbox, &script).success().stdout];
    for words in [
        "stats",
        "stats --files",
        "explain",
        "top --programs -i 0.01",
    ] {
        shown.push(pcc(&sandbox, words).success().stdout);
    }
    for script in [r#"pcc doctor "./$name""#, r#"pcc evict "$name.gone" 2>&1"#] {
        shown.push(shell(&sandbox, &format!("{name}; {script}")).stdout);
    }
    for text in shown {
        assert!(text.contains(r#"<script>\n\x1b[2J\xff"\"#), "{text}");
        assert!(!text.contains('\x1b'), "{text}");
    }

    let stats = &json(&sandbox, "stats --json --files")[0];
    let in_json = "<script>\n\x1b[2J\\xff\"\\";
    assert_eq!(stats["programs"][0]["program"], in_json);
    assert!(
        stats["files"][0]["path"]
            .as_str()
            .unwrap()
            .contains(in_json)
    );
    let text = pcc(&sandbox, "stats --prometheus --files").success().stdout;
    let in_label = r#"<script>\\n\\x1b[2J\\xff\"\\\\"#;
    assert!(
        text.contains(&format!("program=\"{in_label}\"}} 1\n")),
        "{text}"
    );
    assert!(text.contains(&format!("/{in_label}.txt\",")), "{text}");
    assert!((text.lines()).all(|line| line.starts_with("# ") || line.starts_with("pcc_")));
}

#[test]
fn a_running_process_has_a_row_until_it_ends() {
    let sandbox = Sandbox::new();
    let script = "mkfifo pause; pcc run --report off sha256sum data pause >/dev/null &
        exec 3>pause; echo $!; pcc stats --json; pcc top -i 0.01; exec 3>&-; wait; pcc top -i 0.01";
    let text = shell(&sandbox, script).success().stdout;
    let [pid, stats, views] = text.splitn(3, '\n').collect::<Vec<_>>()[..] else {
        panic!("{text}");
    };
    assert_eq!(json_lines(stats)[0]["processes"][0]["pid"].to_string(), pid);
    let is_its_row = |row: &&str| row.trim().starts_with(pid) && row.ends_with("sha256sum");
    assert_eq!(views.lines().filter(is_its_row).count(), 1, "{views}");
    assert!(views.ends_with("no process is using the cache now\n"));
}

#[test]
fn on_a_terminal_top_has_colour_takes_keys_and_puts_the_terminal_back() {
    if has_program("script") {
        let script = "mkfifo keys; exec 3<>keys; : >screen
            press() { until grep -q \"$1\" screen; do sleep 0.02; done; printf $2 >&3; }
            TERM=xterm script -qefc 'stty -g; pcc top; stty -g' /dev/null <keys >screen &
            press 'show programs' p; press sha256sum q; wait $! && cat screen";
        let screen = shell(&sandbox_after_two_runs(), script).success().stdout;
        let (before, rest) = screen.split_once("\x1b[?1049h").unwrap();
        let (view, after) = rest.split_once("\x1b[?1049l").unwrap();
        assert!(view.contains("\x1b[32m"), "{view}");
        assert_eq!(before, after);
    }
}

#[test]
fn looking_at_a_cache_does_not_create_it() {
    let sandbox = Sandbox::new();
    for words in ["stats", "explain", "check", "evict data", "profile save p"] {
        assert_fails(pcc(&sandbox, words), 1, "no cache named default");
    }
    assert!(pcc(&sandbox, "top -i 0.01").stdout.starts_with("waiting"));
    assert!(sandbox.segments().is_empty());
}
