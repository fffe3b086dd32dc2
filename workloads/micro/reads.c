/*
 * Times reads of one file, made from eight frames below their worker.
 *
 *   reads FILE pread|read ordered|random SIZE STRIDE WARM COUNT threads|processes WORKERS
 *
 * Each worker opens FILE, reads WARM times to fill the cache, waits for the others, and reads
 * COUNT times more: SIZE bytes each, at multiples of STRIDE. Ordered reads wrap around.
 */
#include "probe.h"

#include <pthread.h>
#include <sys/mman.h>
#include <sys/wait.h>

enum { MAX_WORKERS = 64 };

struct plan {
    const char *path;
    bool use_pread, random;
    uint64_t size, stride, warm, count;
};

struct worker {
    int fd;
    char *buffer;
    uint64_t places, next, random_state, checksum;
    double started, ended, user_seconds;
} __attribute__((aligned(128)));

/* In shared memory, so that workers may be processes. */
struct crew {
    pthread_barrier_t warmed;
    struct worker workers[MAX_WORKERS];
};

static struct plan plan;
static struct crew *crew;

static uint64_t next_place(struct worker *worker)
{
    if (plan.random) {
        worker->random_state = worker->random_state * 6364136223846793005u + 1442695040888963407u;
        return (worker->random_state >> 32) * worker->places >> 32;
    }
    if (worker->next == worker->places)
        worker->next = 0;
    return worker->next++;
}

__attribute__((noipa)) static void frame8(struct worker *worker, uint64_t count)
{
    bool contiguous = !plan.random && plan.stride == plan.size;
    while (count--) {
        off_t offset = next_place(worker) * plan.stride;
        if (!plan.use_pread && (offset == 0 || !contiguous))
            require(lseek(worker->fd, offset, SEEK_SET) == offset, "lseek");
        ssize_t got = plan.use_pread ? pread(worker->fd, worker->buffer, plan.size, offset)
                                     : read(worker->fd, worker->buffer, plan.size);
        require(got == (ssize_t)plan.size, "read");
        worker->checksum = fold(worker->checksum, worker->buffer, plan.size);
    }
}

/* The empty asm keeps the call from becoming a jump. */
#define FRAME(name, callee)                                                        \
    __attribute__((noipa)) static void name(struct worker *worker, uint64_t count) \
    {                                                                              \
        callee(worker, count);                                                     \
        __asm__ volatile("");                                                      \
    }
FRAME(frame7, frame8)
FRAME(frame6, frame7)
FRAME(frame5, frame6)
FRAME(frame4, frame5)
FRAME(frame3, frame4)
FRAME(frame2, frame3)
FRAME(frame1, frame2)

/* Both phases go through this one call, so that they share a signature. */
static void *work(void *argument)
{
    struct worker *worker = argument;
    struct stat status;
    worker->fd = open(plan.path, O_RDONLY);
    require(worker->fd >= 0 && fstat(worker->fd, &status) == 0, plan.path);
    worker->places = status.st_size / plan.stride;
    worker->buffer = aligned_alloc(4096, plan.size);
    require(worker->places && worker->buffer, "setting up");
    for (volatile int timed = 0; timed <= 1; timed++) {
        pthread_barrier_wait(&crew->warmed);
        double user_before = user_seconds();
        worker->started = now();
        frame1(worker, timed ? plan.count : plan.warm);
        worker->ended = now();
        worker->user_seconds = user_seconds() - user_before;
    }
    return NULL;
}

static void run_threads(unsigned count)
{
    pthread_t threads[MAX_WORKERS];
    for (unsigned i = 0; i < count; i++)
        require(!pthread_create(&threads[i], NULL, work, &crew->workers[i]), "pthread_create");
    for (unsigned i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
}

static void run_processes(unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        pid_t child = fork();
        require(child >= 0, "fork");
        if (child == 0) {
            work(&crew->workers[i]);
            exit(0);
        }
    }
    for (int status; count--;)
        require(wait(&status) > 0 && status == 0, "a worker");
}

int main(int argc, char **argv)
{
    require(argc == 10, "arguments (see reads.c)");
    plan = (struct plan){
        .path = argv[1],
        .use_pread = !strcmp(argv[2], "pread"),
        .random = !strcmp(argv[3], "random"),
        .size = number(argv[4]),
        .stride = number(argv[5]),
        .warm = number(argv[6]),
        .count = number(argv[7]),
    };
    unsigned workers = number(argv[9]);
    require(workers >= 1 && workers <= MAX_WORKERS, "the number of workers");
    require(plan.size >= 8 && plan.stride >= plan.size && plan.count, "the sizes");

    crew = mmap(NULL, sizeof *crew, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    require(crew != MAP_FAILED, "mmap");
    pthread_barrierattr_t shared;
    pthread_barrierattr_init(&shared);
    pthread_barrierattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
    pthread_barrier_init(&crew->warmed, &shared, workers);
    for (unsigned i = 0; i < workers; i++)
        crew->workers[i].random_state = i;

    (!strcmp(argv[8], "threads") ? run_threads : run_processes)(workers);

    struct worker all = crew->workers[0];
    for (const struct worker *one = crew->workers + 1; one < crew->workers + workers; one++) {
        all.started = one->started < all.started ? one->started : all.started;
        all.ended = one->ended > all.ended ? one->ended : all.ended;
        all.user_seconds += one->user_seconds;
        all.checksum += one->checksum;
    }
    print_result(all.ended - all.started, all.user_seconds, workers * plan.count, all.checksum);
}
