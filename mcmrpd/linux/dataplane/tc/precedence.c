/* Two drop precedences in each class's queue, as a classifier of the HTB qdisc.
 *
 * A classifier cannot see how full a queue is. So this one serves a virtual queue for each class
 * as HTB serves the real one. Once that is half full, packets of the higher drop precedence go to
 * a queue with no room. All others share one real queue, and so stay in order.
 *
 * The qdisc's lock is held while it runs. linux/precedence.py mirrors `struct shape`. */

#include "bpf.h"

#define MILLION 1000000
#define LONGEST_PAUSE 1000000000
#define LAST_PRIORITY 7
#define NO_MATCH 0

struct shape {
	u64 ns_per_kib;	 /* on the link */
	u64 drops_first; /* a bit for each DSCP */
	u32 packets;	 /* that a queue holds */
	u32 first_discard; /* the HTB class that drops class 0's packets */
	u32 share_ppm[MAX_CLASSES];
	u8 priority[MAX_CLASSES];
	u8 class_of[64];
};

/* In nanoseconds of the link's time. */
struct queues {
	u64 served_at;
	u64 backlog[MAX_CLASSES];
	u64 packet[MAX_CLASSES]; /* a moving average */
};

MAP(shapes, ARRAY, u32, struct shape, 1, 0);
MAP(virtual_queues, ARRAY, u32, struct queues, 1, 0);

/* Global functions, since the verifier would else follow every combination of full queues. */

__attribute__((noinline)) u64 send_from(u32 klass, u64 time)
{
	struct queues *queues = element(&virtual_queues, 0);
	if (!queues || klass >= MAX_CLASSES)
		return 0;
	u64 used = queues->backlog[klass] < time ? queues->backlog[klass] : time;
	queues->backlog[klass] -= used;
	return used;
}

__attribute__((noinline)) u64 waits_at(u32 klass, u32 priority)
{
	const struct shape *shape = element(&shapes, 0);
	const struct queues *queues = element(&virtual_queues, 0);
	if (!shape || !queues || klass >= MAX_CLASSES)
		return 0;
	return queues->backlog[klass] && shape->priority[klass] == priority;
}

/* The classes of one priority share what is spare. Gives what they have used. */
__attribute__((noinline)) u64 send_spare(u32 priority, u64 spare)
{
	u64 waiting = 0, used = 0;
	for (u32 klass = 0; klass < MAX_CLASSES; klass++)
		waiting += waits_at(klass, priority);
	if (!waiting)
		return 0;
	for (u32 klass = 0; klass < MAX_CLASSES; klass++)
		used += send_from(klass, waits_at(klass, priority) * (spare / waiting));
	return used;
}

INLINE void serve(const struct shape *shape, struct queues *queues)
{
	u64 now = bpf_ktime_get_ns(), time = now - queues->served_at;
	time = time < LONGEST_PAUSE ? time : LONGEST_PAUSE;
	queues->served_at = now;
	u64 spare = time;
	for (u32 klass = 0; klass < MAX_CLASSES; klass++)
		spare -= send_from(klass, time * shape->share_ppm[klass] / MILLION);
	for (u32 priority = 1; priority <= LAST_PRIORITY && spare; priority++)
		spare -= send_spare(priority, spare);
}

INLINE u32 dscp_of(const skb_t *skb)
{
	u8 start[2];
	if (bpf_skb_load_bytes_relative(skb, 0, start, sizeof(start), BPF_HDR_START_NET))
		return 0;
	if (skb->protocol == swap16(0x0800))
		return start[1] >> 2;
	if (skb->protocol == swap16(0x86dd))
		return (start[0] & 15) << 2 | start[1] >> 6;
	return 0;
}

SECTION("tc") int precedence(skb_t *skb)
{
	const struct shape *shape = element(&shapes, 0);
	struct queues *queues = element(&virtual_queues, 0);
	if (!shape || !queues)
		return NO_MATCH;
	serve(shape, queues);
	u32 dscp = dscp_of(skb) & 63, klass = shape->class_of[dscp] & (MAX_CLASSES - 1);
	u64 time = skb->wire_len * shape->ns_per_kib / 1024, packet = queues->packet[klass] ?: time;
	u64 room = shape->packets * packet;
	if (shape->drops_first >> dscp & 1 && queues->backlog[klass] > room / 2)
		return shape->first_discard + klass;
	if (queues->backlog[klass] < room) { /* or else the real queue drops it */
		queues->backlog[klass] += time;
		queues->packet[klass] = (15 * packet + time) / 16;
	}
	return NO_MATCH;
}
