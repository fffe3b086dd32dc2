//! Memory straight from the kernel: a hook may be running inside the program's `malloc`.

use std::alloc::{GlobalAlloc, Layout};
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};

use bytemuck::Zeroable;
use once_cell::race::OnceRef;
use pcc_system::placement;
use rustix::io::Errno;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

/// Zeroed pages for a `T`, touched only as they are used.
pub fn map_zeroed<T>() -> Option<NonNull<T>> {
    NonNull::new(map(size_of::<T>()).cast())
}

fn map(bytes: usize) -> *mut u8 {
    // SAFETY: a new anonymous mapping overlaps nothing.
    let mapped = unsafe {
        mm::mmap_anonymous(
            placement::hint(bytes),
            bytes,
            ProtFlags::READ | ProtFlags::WRITE,
            MapFlags::PRIVATE,
        )
    };
    mapped.map_or(ptr::null_mut(), <*mut _>::cast)
}

/// Moves a value to pages of its own, for good. Unlike `Box::new`, this survives a lack of memory.
pub fn leak<T>(value: T) -> Option<&'static T> {
    let place = map_zeroed::<T>()?;
    // SAFETY: the pages are new, large enough, and never unmapped.
    unsafe {
        place.write(value);
        Some(place.as_ref())
    }
}

/// Nothing in the library allocates. This keeps a dependency that did away from `malloc`.
struct Pages;

#[cfg_attr(not(test), global_allocator)]
static PAGES: Pages = Pages;

// SAFETY: each allocation is a mapping of its own, aligned to a page.
unsafe impl GlobalAlloc for Pages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() > 4096 {
            ptr::null_mut()
        } else {
            map(layout.size())
        }
    }

    unsafe fn dealloc(&self, address: *mut u8, layout: Layout) {
        // SAFETY: the caller passes what `alloc` mapped.
        let _ = unsafe { mm::munmap(address.cast(), layout.size()) };
    }
}

/// A value that starts as zeroes in each process, the child of every kind of fork included.
pub struct PerProcess<T: 'static>(OnceRef<'static, T>);

impl<T> PerProcess<T> {
    /// # Safety
    /// Zeroes must be a valid `T`, also in place of one that is in use.
    pub const unsafe fn new() -> Self {
        Self(OnceRef::new())
    }

    #[inline]
    pub fn get(&self) -> Result<&'static T, Errno> {
        self.0.get_or_try_init(Self::new_pages)
    }

    /// Without making it.
    #[inline]
    pub fn existing(&self) -> Option<&'static T> {
        self.0.get()
    }

    #[cold]
    fn new_pages() -> Result<&'static T, Errno> {
        let pages = map_zeroed::<T>().ok_or(Errno::NOMEM)?;
        // SAFETY: the pages are ours for good, and `new`'s caller vouched for zeroes.
        unsafe {
            mm::madvise(
                pages.as_ptr().cast(),
                size_of::<T>(),
                Advice::LinuxWipeOnFork,
            )?;
            Ok(pages.as_ref())
        }
    }
}

/// A slice in pages of its own, which get memory as they are written. All zeroes is an empty one.
pub struct Zeroed<T> {
    start: Option<NonNull<T>>,
    length: usize,
}

impl<T: Zeroable> Zeroed<T> {
    pub fn new(length: usize) -> Option<Self> {
        let start = NonNull::new(map(length.checked_mul(size_of::<T>())?).cast());
        start.is_some().then_some(Self { start, length })
    }

    pub fn copy_of(items: &[T]) -> Option<Self>
    where
        T: Copy,
    {
        let mut copy = Self::new(items.len())?;
        copy.copy_from_slice(items);
        Some(copy)
    }

    pub fn leak(self) -> &'static mut [T] {
        // SAFETY: the pages are never unmapped now.
        unsafe { ManuallyDrop::new(self).slice().as_mut() }
    }
}

impl<T> Zeroed<T> {
    fn slice(&self) -> NonNull<[T]> {
        NonNull::slice_from_raw_parts(self.start.unwrap_or(NonNull::dangling()), self.length)
    }
}

impl<T> Default for Zeroed<T> {
    fn default() -> Self {
        Self {
            start: None,
            length: 0,
        }
    }
}

impl<T> Deref for Zeroed<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the pages are ours, and began as zeroes, which `new` knew to be valid.
        unsafe { self.slice().as_ref() }
    }
}

impl<T> DerefMut for Zeroed<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as above.
        unsafe { self.slice().as_mut() }
    }
}

impl<T> Drop for Zeroed<T> {
    fn drop(&mut self) {
        if let Some(start) = self.start {
            // SAFETY: this is what `new` mapped.
            let _ = unsafe { mm::munmap(start.as_ptr().cast(), self.length * size_of::<T>()) };
        }
    }
}
