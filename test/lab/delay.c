// Joins two tun devices and holds each packet for a while, so that TCP itself sees a round trip.
// Usage: delay NEAR FAR ONE_WAY_MICROSECONDS
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

enum { MTU = 9000, SLOTS = 2048, BURST = 64 };

// One direction. When its ring is full, packets wait in the kernel's queue.
struct lane {
  int device;
  unsigned taken, passed;
  struct { int64_t due; ssize_t length; char bytes[MTU]; } ring[SLOTS];
};

static struct lane lanes[2];

static int64_t microseconds(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000LL + time.tv_nsec / 1000;
}

int main(int count, char **words) {
  if (count != 4) return 2;
  int64_t hold = atoll(words[3]);
  // Touched now, so that the first program to be measured does not pay for the pages.
  memset(lanes, 0, sizeof lanes);
  for (int side = 0; side < 2; side++) {
    struct ifreq tun = {.ifr_flags = IFF_TUN | IFF_NO_PI};
    snprintf(tun.ifr_name, IFNAMSIZ, "%s", words[side + 1]);
    lanes[side].device = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
    if (ioctl(lanes[side].device, TUNSETIFF, &tun) < 0) return perror("tun"), 1;
  }
  for (;;) {
    struct pollfd waits[2];
    int64_t nap = 500000;
    for (int side = 0; side < 2; side++) {
      struct lane *lane = &lanes[side];
      for (int n = 0; n < BURST && lane->taken - lane->passed < SLOTS; n++, lane->taken++) {
        typeof(lane->ring[0]) *slot = &lane->ring[lane->taken % SLOTS];
        if ((slot->length = read(lane->device, slot->bytes, MTU)) <= 0) break;
        slot->due = microseconds() + hold;
      }
      for (; lane->passed != lane->taken; lane->passed++) {
        typeof(lane->ring[0]) *slot = &lane->ring[lane->passed % SLOTS];
        int64_t left = slot->due - microseconds();
        if (left > 0) {
          nap = left < nap ? left : nap;
          break;
        }
        // A device that is not up yet drops the packet, as a wire would.
        (void)!write(lanes[!side].device, slot->bytes, slot->length);
      }
      waits[side] = (struct pollfd){lane->device, lane->taken - lane->passed < SLOTS ? POLLIN : 0, 0};
    }
    ppoll(waits, 2, &(struct timespec){0, nap * 1000}, NULL);
  }
}
