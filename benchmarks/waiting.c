/* Open MPI calls sched_yield whenever a rank has polled in vain. Preloaded, this one lets many ranks share a few cores,
 * and keeps account of the processor time that a rank spends in waiting for the others. */
#include <time.h>

enum { POLLS_BEFORE_SLEEP = 8, SLEEP_NANOSECONDS = 500000 };
static const double POLL_SECONDS = 5e-6;  /* A rank that comes back later than this has done some work in between. */
static const double WAKE_SECONDS = 40e-6; /* The first poll after a sleep finds its caches cold. */

static double total;
static double last_return;
static int polls_in_a_row;

static double processor_seconds(void) {
  struct timespec clock;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &clock);
  return clock.tv_sec + clock.tv_nsec / 1e9;
}

double waiting_seconds(void) { return total; }

int sched_yield(void) {
  double entry = processor_seconds();
  int has_slept = polls_in_a_row > POLLS_BEFORE_SLEEP;
  int has_only_polled = entry - last_return < (has_slept ? WAKE_SECONDS : POLL_SECONDS);
  double since = has_only_polled ? last_return : entry;
  polls_in_a_row = has_only_polled ? polls_in_a_row + 1 : 0;
  if (polls_in_a_row > POLLS_BEFORE_SLEEP) nanosleep(&(struct timespec){0, SLEEP_NANOSECONDS}, NULL);
  last_return = processor_seconds();
  total += last_return - since;
  return 0;
}
