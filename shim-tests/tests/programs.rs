//! Real programs on small inputs, each starting with a new cache and evicted files.

use std::fmt::Write;

use pcc_shim_tests::{BLOCK, PASS, Probe, Sandbox, has_program, pattern, resident_pages};

#[test]
fn the_second_cc1_hits_on_95_percent_of_its_blocks() {
    if !has_program("gcc") {
        return;
    }
    let mut sandbox = Sandbox::new();
    let headers = ["stdio", "stdlib", "string", "pthread", "signal", "math"];
    let source = headers
        .map(|name| format!("#include <{name}.h>\n"))
        .concat()
        + "int main(void) { return puts(\"hello\"); }\n";
    sandbox.write("hello.c", source.as_bytes());
    let gcc = ["gcc", "-O2", "-S", "-o", "-", "hello.c"];
    let [first, second] = [(); 2].map(|()| sandbox.compare(&gcc).of_program("cc1"));
    assert!(first.hit_ratio() < 0.5, "{first}");
    assert!(second.hit_ratio() >= 0.95, "{second}");
}

#[test]
fn eight_cscope_queries_over_twice_the_cache_hit_with_pcc_and_not_with_lru() {
    if !has_program("cscope") {
        return;
    }
    let mut sandbox = Sandbox::new();
    let mut source = String::new();
    for number in 0..90_000 {
        let callee = number * 7 % 90_000;
        let body = format!("return function_{callee}(argument) + table_{number}[argument];");
        writeln!(
            source,
            "int function_{number}(int argument)\n{{\n{body}\n}}"
        )
        .unwrap();
    }
    sandbox.write("source.c", source.as_bytes());
    sandbox.prepare("cscope -b -k source.c");
    let index = sandbox.folder().join("cscope.out");
    let size = index.metadata().unwrap().len();
    sandbox.set("PCC_SIZE", &format!("{}K", size / 2048));
    let queries = "for n in 1 2 3 4 5 6 7 8; do cscope -d -L -0 function_${n}000; done";
    let [pcc, lru] = ["pcc", "lru"].map(|policy| {
        sandbox.set("PCC_POLICY", policy).set("PCC_CACHE", policy);
        let reports = sandbox.compare(&["sh", "-ec", queries]);
        assert_eq!(resident_pages(&index), 0, "with {policy}");
        reports.of_program("cscope")
    });
    assert!(pcc.total("bytes") >= 8 * size * 9 / 10, "{pcc}");
    assert!(pcc.hit_ratio() >= 0.38, "{pcc}");
    assert!(lru.hit_ratio() < 0.05, "{lru}");
}

#[test]
fn sha256sum_hits_on_its_second_run() {
    let sandbox = Sandbox::new();
    let runs = [(); 2].map(|()| sandbox.compare(&["sha256sum", "data"]));
    assert_eq!(runs[0].hits(), 0, "{}", runs[0]);
    assert_eq!(runs[1].total("hit_bytes"), PASS * BLOCK, "{}", runs[1]);
}

#[test]
fn text_tools_hit_on_their_second_run() {
    let mut sandbox = Sandbox::new();
    sandbox.prepare("mkdir tree; seq 50000 >tree/numbers; cp tree/numbers copy");
    for tool in [
        "grep -r 4999 tree",
        "sort -r tree/numbers",
        "sed -n /4999/p tree/numbers",
        "wc tree/numbers",
        "cmp tree/numbers copy",
        "tar -c --mtime=@0 tree/numbers | cksum",
    ] {
        sandbox.set("PCC_CACHE", tool.split(' ').next().unwrap());
        sandbox.compare(&["sh", "-ec", tool]);
        sandbox.compare(&["sh", "-ec", tool]).assert_hits(PASS);
    }
}

#[test]
fn sqlite_joins_and_updates_a_database_larger_than_the_cache() {
    if !has_program("sqlite3") {
        return;
    }
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "4M").prepare(
        "sqlite3 shop.db \"
         create table customer(id integer primary key, region, note);
         create table sale(id integer primary key, customer, amount, note);
         insert into customer select value, value % 7, printf('%0200d', value)
             from generate_series(1, 4000);
         insert into sale select value, value * 31 % 4000 + 1, value % 97, printf('%0200d', value)
             from generate_series(1, 30000);\"",
    );
    assert!(sandbox.folder().join("shop.db").metadata().unwrap().len() > 6 << 20);
    let join = "select region, sum(amount) from sale join customer on customer.id = sale.customer
                group by region;";
    let update = "update sale set amount = amount + 1 where id % 5 = 0;";
    let script = format!("pragma cache_size = 10; {join} {update} {join} pragma integrity_check;");
    let reports = sandbox.compare(&["sqlite3", "shop.db", &script]);
    reports.assert_hits(10_000);
    let [with, without] = [sandbox.folder(), sandbox.twin_folder()]
        .map(|folder| std::fs::read(folder.join("shop.db")).unwrap());
    assert!(with == without, "the databases differ");
}

/// `loop_and_scan.c` makes 10 rounds: 256 blocks of the loop, then as many new ones as fill the
/// cache.
#[test]
fn a_scan_through_the_same_helper_does_not_push_a_loop_out() {
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_SIZE", "4M");
    sandbox.write("loop", &pattern(0, 256 * BLOCK));
    sandbox.write("scan", &pattern(0, 10 * 1024 * BLOCK));
    let scenario = Probe::build("loop_and_scan").scenario("loop_and_scan");
    let [pcc, lru] = ["pcc", "lru"].map(|policy| {
        sandbox.set("PCC_POLICY", policy).set("PCC_CACHE", policy);
        sandbox.compare(&scenario)
    });
    // The loop shows as one only in its second round.
    pcc.assert_hits(8 * 256);
    assert!(pcc.total("classes/looping") >= 8 * 256, "{pcc}");
    assert!(pcc.total("classes/looping") <= 10 * 256, "{pcc}");
    assert!(pcc.total("classes/sequential") >= 9 * 1024, "{pcc}");
    assert_eq!(lru.hits(), 0, "{lru}");
}
