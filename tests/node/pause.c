// A pod's first process, which only holds its namespaces.
#include <signal.h>
#include <unistd.h>

static void leave(int number) { _exit(0); }

int main(void) {
  signal(SIGTERM, leave);
  for (;;) pause();
}
