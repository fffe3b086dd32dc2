/* A library that reads before the preload's constructor has run, and after its destructor. */
#include "check.h"

__attribute__((constructor)) static void read_early(void) {
    scan_data();
    scan_data();
}

__attribute__((destructor)) static void read_late(void) { scan_data(); }
