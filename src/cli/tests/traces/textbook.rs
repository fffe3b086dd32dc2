//! The baselines in their slowest and plainest form, to check the real ones against. Each returns its hits.

use std::cmp::Reverse;

/// `victim` picks from the cached blocks, least recently used first, each with its uses; it also gets the future.
fn evicting(
    trace: &[u64],
    size: usize,
    victim: impl Fn(&[(u64, u32)], &[u64]) -> Option<usize>,
) -> u64 {
    let (mut cache, mut hits) = (Vec::new(), 0);
    for (now, &block) in trace.iter().enumerate() {
        let mut uses = 0;
        if let Some(at) = cache.iter().position(|&(cached, _)| cached == block) {
            uses = cache.remove(at).1;
            hits += 1;
        } else if cache.len() == size {
            cache.remove(victim(&cache, &trace[now..]).unwrap());
        }
        cache.push((block, uses + 1));
    }
    hits
}

pub fn lru(trace: &[u64], size: usize) -> u64 {
    evicting(trace, size, |_, _| Some(0))
}

pub fn mru(trace: &[u64], size: usize) -> u64 {
    evicting(trace, size, |_, _| Some(size - 1))
}

pub fn lfu(trace: &[u64], size: usize) -> u64 {
    evicting(trace, size, |cache, _| {
        (0..size).min_by_key(|&at| cache[at].1)
    })
}

pub fn opt(trace: &[u64], size: usize) -> u64 {
    let wait = |block, future: &[u64]| {
        future
            .iter()
            .position(|&next| next == block)
            .unwrap_or(usize::MAX)
    };
    evicting(trace, size, |cache, future| {
        (0..size).min_by_key(|&at| Reverse(wait(cache[at].0, future)))
    })
}

fn take(list: &mut Vec<u64>, block: u64) -> bool {
    list.iter()
        .position(|&listed| listed == block)
        .map(|at| list.remove(at))
        .is_some()
}

/// Case by case as in the paper, with its names.
pub fn arc(trace: &[u64], c: usize) -> u64 {
    let [mut t1, mut t2, mut b1, mut b2] = <[Vec<u64>; 4]>::default();
    let (mut p, mut hits) = (0f64, 0);
    for &x in trace {
        if take(&mut t1, x) || take(&mut t2, x) {
            hits += 1;
            t2.push(x);
            continue;
        }
        let (in_b1, in_b2) = (b1.contains(&x), b2.contains(&x));
        let (l1, l2) = (t1.len() + b1.len(), t2.len() + b2.len());
        if in_b1 {
            p = (p + (b2.len() as f64 / b1.len() as f64).max(1.0)).min(c as f64);
        } else if in_b2 {
            p = (p - (b1.len() as f64 / b2.len() as f64).max(1.0)).max(0.0);
        } else if l1 == c {
            if t1.len() < c { &mut b1 } else { &mut t1 }.remove(0);
        } else if l1 + l2 == 2 * c {
            b2.remove(0);
        }
        if t1.len() + t2.len() == c {
            if !t1.is_empty() && (t1.len() as f64 > p || (in_b2 && t1.len() as f64 == p)) {
                b1.push(t1.remove(0));
            } else {
                b2.push(t2.remove(0));
            }
        }
        if take(&mut b1, x) || take(&mut b2, x) {
            &mut t2
        } else {
            &mut t1
        }
        .push(x);
    }
    hits
}

/// With no stack: an HIR block becomes LIR if its last use came after that of the stalest LIR block.
pub fn lirs(trace: &[u64], size: usize) -> u64 {
    let (mut lir, mut hir, mut hits) = (Vec::new(), Vec::new(), 0);
    let lir_size = size - (size / 100).max(1);
    for (now, &block) in trace.iter().enumerate() {
        let last_use = |block| trace[..now].iter().rposition(|&used| used == block);
        if take(&mut lir, block) || take(&mut hir, block) {
            hits += 1;
        } else if lir.len() + hir.len() == size {
            hir.remove(0);
        }
        if lir.len() < lir_size {
            lir.push(block);
        } else if lir
            .first()
            .is_some_and(|&stalest| last_use(block) > last_use(stalest))
        {
            hir.push(lir.remove(0));
            lir.push(block);
        } else {
            hir.push(block);
        }
    }
    hits
}
