//! `pcc stats --json`

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use super::Stats;
use crate::support::cache::counters::{by_class, with_counts, with_counts_and_reasons};
use crate::support::output::escape;

pub fn render(stats: &Stats) -> Value {
    let (snapshot, config) = (&stats.snapshot, &stats.geometry.config);
    let partitions = |blocks: [u64; 3]| by_class(|class| stats.bytes(blocks[class as usize]));
    let now = SystemTime::now().duration_since(UNIX_EPOCH);
    let head = json!({
        "cache": stats.name,
        "time": now.unwrap_or_default().as_millis() as f64 / 1000.0,
        "policy": config.kind.name(),
        "size": stats.geometry.size,
        "block_size": config.block_size,
        "capacity_bytes": stats.capacity_bytes(),
        "resident_bytes": stats.resident_bytes(),
        "page_cache_bytes": stats.page_cache_bytes(),
        "memory_bytes": stats.memory_bytes(),
        "partitions": partitions(snapshot.partitions),
    });
    let mut line = with_counts_and_reasons(head, &snapshot.totals);
    let jobs = stats.jobs().iter().map(|job| {
        json!({
            "job": format!("{:016x}", job.job.allowance.id),
            "allowed_bytes": job.job.allowance.bytes,
            "state": job.state,
            "idle_seconds": job.job.idle.as_secs(),
            "room_bytes": job.room,
            "page_cache_bytes": job.held,
            "partitions": by_class(|class| job.partitions[class as usize]),
        })
    });
    line["jobs"] = json!(stats.jobs.is_some().then(|| jobs.collect::<Value>()));
    let programs = snapshot.programs.iter().map(|row| {
        let (name, share) = (escape::unicode(&row.name), partitions(row.share));
        let head = json!({"program": name, "runs": row.runs, "partitions": share});
        with_counts(head, &row.counters)
    });
    line["programs"] = programs.collect();
    let processes = snapshot.processes.iter().map(|row| {
        let (name, share) = (escape::unicode(&row.program), partitions(row.share));
        let head = json!({"pid": row.pid, "program": name, "partitions": share});
        with_counts(head, &row.counters)
    });
    line["processes"] = processes.collect();
    if let Some(files) = &stats.files {
        let files = files.iter().map(|file| {
            json!({
                "path": file.path.as_ref().map(escape::unicode),
                "device": file.name.device,
                "inode": file.name.inode,
                "size": file.size,
                "resident_bytes": file.resident_bytes,
                "page_cache_bytes": file.page_cache_bytes,
            })
        });
        line["files"] = files.collect();
    }
    line
}
