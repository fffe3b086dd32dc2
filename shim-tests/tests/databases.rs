//! Two sqlite3 processes under the preload and one without it update one database at once.
//! PostgreSQL is in `conformance.rs`.

use pcc_shim_tests::{Sandbox, evict, has_program, run, start};

const ROUNDS: usize = 3;
const UPDATES: usize = 40;

fn no_update_is_lost(journal: &str, coherence: &str) {
    if !has_program("sqlite3") {
        return;
    }
    let mut sandbox = Sandbox::new();
    sandbox.set("PCC_COHERENCE", coherence).prepare(&format!(
        "sqlite3 bank.db \"pragma journal_mode = {journal};
         create table account(id integer primary key, balance, note);
         create index by_balance on account(balance);
         insert into account select value, 0, printf('%0200d', value)
             from generate_series(1, 2000);\""
    ));
    // The pauses let the three take turns, and the checkpoints make them read the main file.
    let mut script = String::from(
        ".bail on\n.timeout 50000\npragma cache_size = 5; pragma wal_autocheckpoint = 20;\n",
    );
    for update in 0..UPDATES {
        script += &format!(
            "begin immediate;
             update account set balance = balance + 1 where id % 500 = {};
             commit;
             select count(*) from account where note = '';\n",
            update % 7
        );
        if update % 10 == 0 {
            script += ".shell sleep 0.02\n";
        }
    }
    sandbox.write("script", script.as_bytes());
    let sqlite = ["sqlite3", "bank.db", ".read script"];
    let query = "pragma cache_size = 5; select sum(balance) from account; pragma integrity_check";
    let audit = ["sqlite3", "bank.db", query];
    // `strict` caches a database only at rest, so each round starts with an audit that fills the cache.
    for round in 0..=ROUNDS {
        for mut auditor in [sandbox.preloaded(&audit), sandbox.outsider(&audit)] {
            let expected = format!("{}\nok\n", round * 3 * 4 * UPDATES);
            assert_eq!(run(&mut auditor).success().stdout, expected);
        }
        sandbox
            .take_reports()
            .of_program("sqlite3")
            .assert_hits(100);
        if round < ROUNDS {
            let mut writers = [
                sandbox.preloaded(&sqlite),
                sandbox.preloaded(&sqlite),
                sandbox.outsider(&sqlite),
            ];
            for writer in writers.each_mut().map(start) {
                assert_eq!(writer.finish().success().stderr, "");
            }
            evict(&sandbox.folder());
            sandbox.note_change();
        }
    }
}

#[test]
fn no_update_is_lost_with_a_rollback_journal_in_strict_mode() {
    no_update_is_lost("delete", "strict");
}

#[test]
fn no_update_is_lost_with_a_rollback_journal_in_open_mode() {
    no_update_is_lost("delete", "open");
}

#[test]
fn no_update_is_lost_with_a_write_ahead_log_in_strict_mode() {
    no_update_is_lost("wal", "strict");
}

#[test]
fn no_update_is_lost_with_a_write_ahead_log_in_open_mode() {
    no_update_is_lost("wal", "open");
}
