//! Reads a filter's program, without running any call past it.

use libc::sock_filter;

pub fn lets_through(filter: &[sock_filter], calls: &[i64]) -> bool {
    calls.iter().all(|&call| is_harmless(filter, call as u32))
}

/// Whether the filter may kill one thread alone, which ends a process only if it has no other.
pub fn kills_threads(filter: &[sock_filter]) -> bool {
    let action = |step: &sock_filter| step.k & libc::SECCOMP_RET_ACTION_FULL;
    (filter.iter()).any(|step| step.code == 0x06 && action(step) == libc::SECCOMP_RET_KILL_THREAD)
}

/// Whether the filter lets the call through or fails it, whatever its arguments. In doubt, no.
fn is_harmless(filter: &[sock_filter], call: u32) -> bool {
    const X86_64: u32 = 0xc000_003e;
    // Paths still to follow: an instruction, and the accumulator if it is known.
    let mut paths = [(0usize, None::<u32>); 32];
    let mut open = 1;
    for _ in 0..1 << 16 {
        let Some(last) = usize::checked_sub(open, 1) else {
            return true;
        };
        let (at, value) = paths[last];
        let Some(&sock_filter { code, jt, jf, k }) = filter.get(at) else {
            return false;
        };
        let (taken, not_taken) = (at + 1 + usize::from(jt), at + 1 + usize::from(jf));
        paths[last] = match (code, value) {
            // Return.
            (0x06, _) => {
                if ![
                    libc::SECCOMP_RET_ALLOW,
                    libc::SECCOMP_RET_LOG,
                    libc::SECCOMP_RET_ERRNO,
                ]
                .contains(&(k & libc::SECCOMP_RET_ACTION_FULL))
                {
                    return false;
                }
                open = last;
                continue;
            }
            // Load the call's number, the architecture, or an argument.
            (0x20, _) => (
                at + 1,
                [(0, call), (4, X86_64)]
                    .iter()
                    .find(|&&(offset, _)| offset == k)
                    .map(|&(_, value)| value),
            ),
            // And.
            (0x54, _) => (at + 1, value.map(|value| value & k)),
            // Jump always; if equal, greater, greater or equal, or any bit is set.
            (0x05, _) => (at + 1 + k as usize, value),
            (0x15, Some(known)) => (if known == k { taken } else { not_taken }, value),
            (0x25, Some(known)) => (if known > k { taken } else { not_taken }, value),
            (0x35, Some(known)) => (if known >= k { taken } else { not_taken }, value),
            (0x45, Some(known)) => (if known & k != 0 { taken } else { not_taken }, value),
            (0x15 | 0x25 | 0x35 | 0x45, None) if open < paths.len() => {
                paths[open] = (taken, None);
                open += 1;
                (not_taken, None)
            }
            _ => return false,
        };
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_is_harmless_only_if_no_argument_makes_it_deadly() {
        let filter = [
            (0x20, 0, 0, 0),
            (0x15, 4, 0, 1), // call 1 kills
            (0x15, 4, 0, 2), // call 2 fails
            (0x15, 0, 4, 3), // call 3 kills if its argument is 7
            (0x20, 0, 0, 16),
            (0x15, 0, 2, 7),
            (0x06, 0, 0, libc::SECCOMP_RET_KILL_PROCESS),
            (0x06, 0, 0, libc::SECCOMP_RET_ERRNO | 1),
            (0x06, 0, 0, libc::SECCOMP_RET_ALLOW),
        ]
        .map(|(code, jt, jf, k)| sock_filter { code, jt, jf, k });
        assert_eq!(
            [0, 1, 2, 3].map(|call| is_harmless(&filter, call)),
            [true, false, true, false]
        );
        assert!(!is_harmless(&filter[..5], 0));
    }
}
