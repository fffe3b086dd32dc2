/* Files that look like others, changes that land late, and what read-ahead holds. */
#include "peers.h"

#include <linux/aio_abi.h>
#include <linux/fscrypt.h>
#include <sys/ioctl.h>

static long bytes_from_kernel(int fd) {
    static char bytes[SIZE];
    long before = bytes_read_by_kernel();
    CHECK(pread(fd, bytes, SIZE, 0) == SIZE);
    return bytes_read_by_kernel() - before;
}

SCENARIO(a_file_is_kept_from_a_second_after_its_change) {
    int fd = open_file("data", O_RDWR);
    long start = now_us();
    CHECK(futimens(fd, NULL) == 0);
    for (int round = 0; round < 18; round++, usleep(50000))
        CHECK(bytes_from_kernel(fd) >= SIZE || now_us() - start > 980000);
    usleep(150000);
    scan(fd, DATA);
    scan_from_cache(fd, DATA);
}

enum { LARGE = 8 << 20 };

SCENARIO(submit_a_direct_write_and_die) {
    aio_context_t context = 0;
    struct iocb request = {.aio_lio_opcode = IOCB_CMD_PWRITE, .aio_nbytes = LARGE,
                           .aio_fildes = open_file("large", O_WRONLY | O_DIRECT),
                           .aio_buf = (size_t)memset(aligned_alloc(BLOCK, LARGE), getpid(), LARGE)};
    CHECK(syscall(SYS_io_setup, 1, &context) == 0);
    CHECK(syscall(SYS_io_submit, context, 1, &(struct iocb *){&request}) == 1);
    raise(SIGKILL);
}

static void compare_with_kernel(int fd) {
    for (long at = LARGE - 1; at > 0; at -= SIZE) {
        char got, truth;
        CHECK(pread(fd, &got, 1, at) == 1 && syscall(SYS_pread64, fd, &truth, 1, at) == 1);
        CHECK(got == truth);
    }
}

SCENARIO(read_beside_direct_writers_that_die) {
    int fd = open_file("large", O_RDONLY), status;
    for (int round = 0; round < 15; round++) {
        evict_raw(fd);
        pid_t writer = fork();
        if (writer == 0) unsetenv("LD_PRELOAD"), exec_scenario("submit_a_direct_write_and_die");
        for (long turn = 0; !waitpid(writer, &status, WNOHANG); turn++, usleep(50))
            CHECK(pread(fd, &(char){0}, 1, LARGE - 1 - turn % 32 * SIZE) == 1);
        CHECK(status == SIGKILL);
        /* The kernel's own copy may be from the middle of the write. */
        evict_raw(fd);
        compare_with_kernel(fd);
    }
    await_settling();
    compare_with_kernel(fd);
    compare_with_kernel(fd);
}

static int start_read_ahead(void) {
    static char bytes[64 << 10];
    int fd = open_file("large", O_RDONLY);
    for (int step = 0; step < 64; step++) CHECK(read(fd, bytes, sizeof bytes) > 0);
    return fd;
}

/* A write lease is granted only if nobody else holds the file. */
static void take_lease(int fd) { SHOW(fcntl(fd, F_SETLEASE, F_WRLCK)); }

SCENARIO(lease_large) { take_lease(open_file("large", O_RDWR)); }

SCENARIO(read_ahead_and_close) { close(start_read_ahead()), run_outsider("lease_large"); }

SCENARIO(read_ahead_and_dup2) { dup2(0, start_read_ahead()), run_outsider("lease_large"); }

SCENARIO(read_ahead_and_fclose) { fclose(fdopen(start_read_ahead(), "r")), run_outsider("lease_large"); }

SCENARIO(read_ahead_and_lease) { take_lease(start_read_ahead()); }

/* The argument is another path of "data". */
SCENARIO(write_through_another_mount) {
    int fd = open_cached(O_RDONLY), other = open_file(arguments[0], O_RDWR);
    scan_from_cache(other, DATA);
    for (long word = 0, seen; word < 100; word++) {
        CHECK(pwrite(other, &word, sizeof word, 5000) == sizeof word);
        CHECK(pread(fd, &seen, sizeof seen, 5000) == sizeof seen && seen == word);
    }
}

SCENARIO(show_input_twice) { show_contents(0), show_contents(0); }

SCENARIO(encrypt_folder) {
    int fd = open_file(arguments[0], O_RDONLY);
    struct fscrypt_add_key_arg *key = calloc(1, sizeof *key + 64);
    key->key_spec.type = FSCRYPT_KEY_SPEC_TYPE_IDENTIFIER;
    key->raw_size = 64;
    CHECK(ioctl(fd, FS_IOC_ADD_ENCRYPTION_KEY, key) == 0);
    struct fscrypt_policy_v2 policy = {.version = FSCRYPT_POLICY_V2,
                                       .contents_encryption_mode = FSCRYPT_MODE_AES_256_XTS,
                                       .filenames_encryption_mode = FSCRYPT_MODE_AES_256_CTS};
    memcpy(policy.master_key_identifier, key->key_spec.u.identifier, FSCRYPT_KEY_IDENTIFIER_SIZE);
    CHECK(ioctl(fd, FS_IOC_SET_ENCRYPTION_POLICY, &policy) == 0);
}
