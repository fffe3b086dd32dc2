/* Options that are built into a program take the place of any that a library might offer. */
const char *__asan_default_options(void) { return "detect_leaks=0"; }
