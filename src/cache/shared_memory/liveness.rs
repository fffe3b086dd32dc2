//! Proof of life and of death.
//!
//! Each process takes a token, a number that is not used again, and holds an open-file-description
//! lock on the byte of the segment at that offset. Its mapping keeps the description alive after the
//! descriptor is closed, so the kernel releases the lock exactly when the address space goes: at
//! death or `exec`, after any system call that was writing there. A stopped process keeps it. Unlike
//! a pid this means the same in every namespace, and unlike a robust mutex it puts no pointer in
//! shared memory.

use pcc_system::calls::Fd;
use pcc_system::locks::{lock_command, may_be_locked};
use rustix::fs::StatFs;
use rustix::io::Errno;

use crate::shared_memory::home::Home;
use crate::shared_memory::integers::Word;

/// Names a process. Zero is nobody, and the top bit is left to the lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Token(pub u32);

impl Token {
    pub(crate) const NOBODY: Token = Token(0);
    pub(crate) const PRIVATE: Token = Token(1);
    pub(crate) const MASK: u32 = u32::MAX >> 1;
}

pub(super) fn claim_token(last_token: &Word, mapped_file: &Fd) -> Result<Token, Errno> {
    // The counter may have wrapped or been damaged, so a number may be taken.
    for _ in 0..4096 {
        let token = Token(
            last_token
                .update(|last| last.wrapping_add(1))
                .wrapping_add(1)
                & Token::MASK,
        );
        if token != Token::NOBODY {
            match lock_command(mapped_file, libc::F_OFD_SETLK, token.0.into(), 1) {
                Err(Errno::AGAIN | Errno::ACCESS) => {}
                result => return result.map(|_| token),
            }
        }
    }
    Err(Errno::NOLCK)
}

/// Whether another process has died. True only with the kernel's word for it.
pub(super) fn has_died(home: Option<&Home>, token: Token) -> bool {
    match home {
        Some(home) if token != Token::NOBODY => home
            .reopen()
            .is_some_and(|file| !may_be_locked(file, token.0.into(), 1)),
        _ => true,
    }
}

/// A stacked filesystem maps the file below it, and so lets go of the locked description at once.
pub(super) fn keeps_tokens(filesystem: &StatFs) -> bool {
    ![libc::OVERLAYFS_SUPER_MAGIC, libc::FUSE_SUPER_MAGIC].contains(&filesystem.f_type)
}
