/* The maps that forward.c shares with the daemon, and the kernel helpers that it calls.
 * The Python files beside it mirror these layouts. Change LAYOUT with any of them, so that a new
 * daemon does not adopt maps that it would misread. */

#include "bpf.h"
#include <linux/pkt_cls.h>

#define MAX_PORTS 128
#define LOOPBACK 1
#define MAX_LABELS 8
#define FIRST_LABEL 0x80000000u /* see model/forwarding.py */

/* The program is compiled once for each family, and each has maps of its own. */
#ifdef IPV6
#define ADDRESS_WORDS 4
#else
#define ADDRESS_WORDS 1
#endif
#define ADDRESS_BITS (32 * ADDRESS_WORDS)

typedef struct {
	u32 words[ADDRESS_WORDS];
} address_t;

struct settings {
	u32 identity; /* of the layout and the classes; for the daemon */
	u32 mark_shift;
	u32 upcalls_per_second; /* for each port */
	u8 class_of[64];
	u8 dscp_of[MAX_CLASSES];
	u32 has_borders; /* there is something in `borders` */
	u64 heartbeat_until_ns; /* see Heartbeat in model/actions.py */
};

/* Addresses are in network byte order. A source of 0 is the shared tree's. */
struct key {
	address_t source, group;
	u32 klass;
};

enum { NOTIFY_NOTHING, NOTIFY_FLOW, NOTIFY_PACKETS };

enum { ORIGIN_REMARKED = 2 };
enum { MERGE_OFF, MERGE_NOTE, MERGE_ON, MERGE_ROOT }; /* see model/protection.py */

struct entry {
	u64 oifs[MAX_PORTS / 64]; /* a bit for each port */
	u64 more_iifs[MAX_PORTS / 64];
	u32 iif, also_iif;
	u32 watch_after;
	u8 copy_to; /* a bit for each class */
	u8 notify, local, deduplicate;
	u8 origin, merge, padding[6];
	u32 labels[MAX_LABELS]; /* the aggregated trees to put it on; then zeros */
	u64 guard_until_ns; /* see GUARD_TIME in model/forwarding.py */
	u32 slot;           /* in `counters`, which so survive a rewrite of the entry */
};

struct counters {
	u64 packets, bytes, wrong_iif;
};

struct port {
	u32 ifindex, mtu;
	u8 mac[6], padding[2];
};

/* For each DSCP that comes in from another domain: ours. */
struct markings {
	u8 dscp[64];
};

struct prefix {
	u32 length;
	address_t address;
};

/* Where a source of ours lives: on that link, on this router, or behind a PIM router there. */
enum { HOME_ON_LINK, HOME_OURSELVES, HOME_ROUTED };

struct home {
	u32 ifindex, port, kind;
};

struct totals {
	u64 in_packets, in_bytes, out_packets, out_bytes;
	u64 no_entry, wrong_iif, ttl_expired, too_big, duplicate, upcall_suppressed;
};

enum { NO_ENTRY, WRONG_IIF, TTL_EXPIRED, TOO_BIG, POLICED = 5, FILTERED };

struct drop_key {
	struct key key;
	u32 reason, ifindex;
};

struct window {
	u64 start_ns;
	u32 upcalls, packets;
};

/* Enough of a packet to know it again when it comes by another way. */
struct fingerprint {
	struct key key;
	u16 id, fragment, length, padding;
	u8 payload[36];
};

struct sighting {
	u64 at_ns;
	u32 arrival;
	u16 ttl;
	u8 repeats, is_matched; /* its source sends it again and again; a copy has been dropped */
};

/* A range of streams with a declared rate. `length` counts from `groups` into `sources`. */
struct streams {
	u32 length;
	address_t groups;
	u32 groups_length;
	address_t sources;
};

/* A bit for each `groups_length` in `policers` */
struct lengths {
	u64 words[ADDRESS_BITS / 64 + 1];
};

struct policer {
	u64 rate_bps; /* 0: not policed */
	u64 burst_ns;
};

/* See filter.h. `length` counts from `link` into `address`. */
struct filter_key {
	u32 length, link;
	address_t groups;
	u32 groups_length;
	address_t address;
};

struct filter {
	address_t groups;
	u32 groups_length, is_denied;
};

struct channel {
	address_t source, group;
};

/* The rest of an entry whose `merge` is not off. */
struct protection {
	u64 oifs[MAX_PORTS / 64];
	u32 mtu, padding;
	u64 last_ns; /* when it last forwarded a packet */
	u64 timed_ns, timed_hash;
};

struct input_key {
	struct key key;
	u32 ifindex;
};

/* An interface by which a branch of a protected stream comes. */
struct input {
	u64 packets, last_ns, lag_ns;
	u64 forwarded_before; /* by the entry, when this was made; for the daemon */
};

#define SIGHTING_BUCKETS 65536
#define SIGHTING_WAYS 8

struct sightings {
	u64 ways[SIGHTING_WAYS];
};

/* The packet of UPCALL_SEGMENTS has the size of its datagrams in its header: see `set_segment_size`.
 * UPCALL_TOO_BIG has the MTU in place of the class. */
enum { UPCALL_SOURCE, UPCALL_THRESHOLD, UPCALL_SEGMENTS, UPCALL_ON_OUTPUT, UPCALL_TOO_BIG };

struct upcall {
	struct key key;
	u16 length; /* of the packet that follows */
	u8 kind, forwarded; /* for UPCALL_ON_OUTPUT, the port in its place */
};

MAP(settings, ARRAY, u32, struct settings, 1, 0);
MAP(entries, HASH, struct key, struct entry, 1, BPF_F_NO_PREALLOC); /* the daemon sizes these two */
MAP(entry_copies, PERCPU_ARRAY, u32, struct entry, 3, 0); /* see entry.h */
MAP(counters, ARRAY, u32, struct counters, 1, 0);
MAP(ports, ARRAY, u32, struct port, MAX_PORTS, 0);
MAP(borders, HASH, u32, struct markings, MAX_PORTS, BPF_F_NO_PREALLOC); /* by ifindex */
MAP(homes, LPM_TRIE, struct prefix, struct home, 16384, BPF_F_NO_PREALLOC);
MAP(totals, PERCPU_ARRAY, u32, struct totals, MAX_CLASSES, 0);
MAP(flows, LRU_HASH, struct key, struct window, 32768, 0);
MAP(budgets, ARRAY, u32, struct window, MAX_PORTS + 1, 0); /* the last: not from one of our own */
MAP(drops, LRU_HASH, struct drop_key, u64, 1024, 0); /* when last, for `mcmrpctl explain` */
MAP(seen, LRU_HASH, struct fingerprint, struct sighting, 32768, 0);
MAP(policers, LPM_TRIE, struct streams, struct policer, 1 << 20, BPF_F_NO_PREALLOC);
MAP(policer_lengths, ARRAY, u32, struct lengths, 1, 0);
MAP(policed_until, LRU_HASH, struct channel, u64, 32768, 0);
MAP(policed, PERCPU_ARRAY, u32, u64, MAX_CLASSES, 0); /* packets */
MAP(filters, LPM_TRIE, struct filter_key, struct filter, 1 << 20, BPF_F_NO_PREALLOC);
MAP(has_filters, ARRAY, u32, u32, 1, 0);
MAP(filtered, PERCPU_ARRAY, u32, u64, MAX_CLASSES, 0); /* packets */
MAP(protections, HASH, struct key, struct protection, 16384, BPF_F_NO_PREALLOC);
MAP(inputs, HASH, struct input_key, struct input, 65536, BPF_F_NO_PREALLOC);
MAP(handover, ARRAY, u32, u32, 1, 0); /* an earlier program may follow this one: see hooks.py */
MAP(sightings, ARRAY, u32, struct sightings, SIGHTING_BUCKETS, 0);
MAP(new_ids, LRU_HASH, struct input_key, u16, 4096, 0); /* by the old id, in place of `ifindex` */

struct {
	int (*type)[BPF_MAP_TYPE_RINGBUF];
	int (*max_entries)[1 << 20];
} notices SECTION(".maps"); /* the upcalls; a restarted daemon finds each map by its name */

HELPER(long, map_update_elem, void *map, const void *key, const void *value, u64 flags);
HELPER(u64, ktime_get_coarse_ns, void);
HELPER(void *, ringbuf_reserve, void *ring, u64 size, u64 flags);
HELPER(void, ringbuf_submit, void *data, u64 flags);
HELPER(long, skb_load_bytes, const skb_t *, u32 offset, void *to, u64 length);
HELPER(long, skb_store_bytes, skb_t *, u32 offset, const void *from, u32 length, u64 flags);
HELPER(long, skb_change_head, skb_t *, u32 length, u64 flags);
HELPER(long, skb_change_tail, skb_t *, u32 length, u64 flags);
HELPER(long, skb_adjust_room, skb_t *, int difference, u32 mode, u64 flags);
HELPER(long, skb_change_type, skb_t *, u32 type);
HELPER(long, skb_vlan_pop, skb_t *);
HELPER(long, skb_vlan_push, skb_t *, u16 protocol, u16 tag);
HELPER(long, clone_redirect, skb_t *, u32 ifindex, u64 flags);
HELPER(long, redirect, u32 ifindex, u64 flags);
