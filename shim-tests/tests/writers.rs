//! A read returns what the kernel would, however the file was changed.

use pcc_shim_tests::{PASS, scenarios};

/// A pass of hits before the change, and some on the new contents.
const BEFORE_AND_AFTER: u64 = PASS + 2;

// `open` coherence does not promise to see outsiders and raw system calls at once.
scenarios! { "writers":
    write_is_seen => BEFORE_AND_AFTER;
    pwrite_is_seen => BEFORE_AND_AFTER;
    pwritev_is_seen => BEFORE_AND_AFTER;
    a_raw_write_is_seen => BEFORE_AND_AFTER, PCC_COHERENCE = "strict";
    a_direct_write_is_seen => BEFORE_AND_AFTER;
    a_write_through_stdio_is_seen => BEFORE_AND_AFTER;
    a_write_past_the_end_is_seen => BEFORE_AND_AFTER;
    shrinking_is_seen => BEFORE_AND_AFTER;
    shrinking_and_growing_back_is_seen => BEFORE_AND_AFTER;
    opening_with_o_trunc_is_seen => BEFORE_AND_AFTER;
    a_punched_hole_is_seen => BEFORE_AND_AFTER;
    a_collapsed_range_is_seen => BEFORE_AND_AFTER;
    allocated_space_is_seen => BEFORE_AND_AFTER;
    copy_file_range_is_seen => BEFORE_AND_AFTER;
    sendfile_is_seen => BEFORE_AND_AFTER;
    splice_is_seen => BEFORE_AND_AFTER;
    a_renamed_file_takes_the_name_but_not_the_descriptor => PASS;
    an_outsiders_rewrite_is_seen_though_size_and_mtime_stay => BEFORE_AND_AFTER, PCC_COHERENCE = "strict";
    rewrites_within_one_tick_are_seen => PASS, PCC_COHERENCE = "strict";
    stores_through_a_mapping_are_seen => PASS, PCC_COHERENCE = "strict";
    a_write_after_a_read_only_open_is_seen => PASS + BEFORE_AND_AFTER;
    a_new_file_with_an_old_inode_number_has_its_own_bytes => BEFORE_AND_AFTER;
}
