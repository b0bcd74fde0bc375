/* What every job needs: the tags in the packet's mark, and the verifier's aids. */

#pragma once
#include "maps.h"

/* The verifier checks a global function once, by itself, and not at each call. */
#define VERIFIED_ONCE __attribute__((noinline))
/* With a stack of its own, which is free again when it returns. */
#define APART static __attribute__((noinline))
#define OPAQUE(value) asm volatile("" : "+r"(value))
/* The compiler passes no argument that is not used, and the verifier insists on all. */
#define UNUSED(value) asm volatile("" : : "r"(value))

#define PASS TC_ACT_UNSPEC
#define CONSUMED TC_ACT_STOLEN
#define ETHERNET 14
#define PROTOCOL_UDP 17
#define PACKET_MULTICAST 2
#define PACKET_OTHERHOST 3
#define PACKET_LOOPBACK 5
#define SECOND 1000000000
#define PACKET_UPCALLS 256 /* of one flow in one second */
#define LABELLED 0x034d
#define DELIVER (-2) /* in place of a verdict */
#define ACCEPTED (-4) /* likewise: its entry has outputs, and takes it */
#define RESTORE (-3) /* likewise: pass the frame on, as it was when it came */

/* Four bits of the mark are ours. Unicast classes use the low values; these are set on a copy for
 * the next of our hooks that it meets, which clears them. sockets.py sets two of them as well. */
enum { TAG_LOOP_BACK = 13, TAG_CUT = 14, TAG_DONE = 15 };

struct label_mac {
	u16 prefix;
	u32 label;
} __attribute__((packed));

/* For a hash map whose values the daemon replaces. A lookup finds nothing if the element that it is
 * passing is given to another key just then, so that answer counts only the third time. */
INLINE void *look_up(void *map, const void *key)
{
	void *found = 0;
	for (int n = 0; n < 3 && !found; n++)
		found = bpf_map_lookup_elem(map, key);
	return found;
}

INLINE void set_tag(skb_t *skb, const struct settings *config, u32 tag)
{
	u32 shift = config->mark_shift & 31;
	skb->mark = (skb->mark & ~(15u << shift)) | tag << shift;
}

INLINE u32 take_tag(skb_t *skb, const struct settings *config)
{
	u32 tag = skb->mark >> (config->mark_shift & 31) & 15;
	if (tag < TAG_LOOP_BACK)
		return 0;
	set_tag(skb, config, 0);
	return tag;
}

/* A read of any length up to `room`, put so that the verifier of Linux 6.1 can follow it. */
INLINE long load_some(skb_t *skb, u32 offset, void *to, u64 length, const u32 room)
{
	u64 last = length - 1;
	OPAQUE(last);
	if (last >= room)
		return -1;
	OPAQUE(last);
	return bpf_skb_load_bytes(skb, offset, to, last + 1);
}
