/* The tc data plane: multicast forwarding by (class, source, group).
 *
 * At ingress a packet finds its (i,S,G) entry, or else (i,*,G), and is copied to the entry's
 * ports. At egress the same happens to what programs on this router send, and copies that are
 * too big for their link are cut into fragments. Whatever is not ours to forward goes on to the
 * next filter untouched.
 *
 * On an aggregated tree a packet is as it was, but its Ethernet destination is 03:4d and then the
 * tree's label. So it does not grow, and every queue still sees its DSCP. */

#include "forward.h"

#define INLINE static inline __attribute__((always_inline))
/* The verifier checks a global function once, by itself, and not at each call. */
#define VERIFIED_ONCE __attribute__((noinline))
#define OPAQUE(value) asm volatile("" : "+r"(value))

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define swap16 __builtin_bswap16
#define swap32 __builtin_bswap32
#else
#define swap16(x) (x)
#define swap32(x) (x)
#endif

#define PASS TC_ACT_UNSPEC
#define CONSUMED TC_ACT_STOLEN
#define ETHERNET 14
#define PROTOCOL_IP 0x0800
#define PROTOCOL_IGMP 2
#define PROTOCOL_UDP 17
#define DONT_FRAGMENT 0x4000
#define MORE_FRAGMENTS 0x2000
#define PACKET_OTHERHOST 3
#define PACKET_LOOPBACK 5
#define SECOND 1000000000
#define PACKET_NOTICES 256 /* of one flow in one second */
#define MAX_FRAGMENTS 128
#define LABELLED 0x034d
#define DELIVER (-2) /* in place of a verdict */

/* Four bits of the mark are ours. Unicast classes use the low values; these are set on a copy for
 * the next of our hooks that it meets, which clears them. sockets.py sets two of them as well. */
enum { TAG_LOOP_BACK = 13, TAG_CUT = 14, TAG_DONE = 15 };

struct label_mac {
	u16 prefix;
	u32 label;
} __attribute__((packed));

struct ip {
	u8 version_length, tos;
	u16 length, id, fragment;
	u8 ttl, protocol;
	u16 checksum;
	u32 source, group;
};

INLINE void *element(void *array, u32 index)
{
	return bpf_map_lookup_elem(array, &index);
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

INLINE u16 fold(u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

/* Change one 16-bit word of the header, and its checksum with it (RFC 1624). */
INLINE void set_word(struct ip *ip, int word, u16 value)
{
	u16 old;
	__builtin_memcpy(&old, (u16 *)ip + word, 2);
	__builtin_memcpy((u16 *)ip + word, &value, 2);
	ip->checksum = ~fold((u16)~ip->checksum + (u16)~old + value);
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

/* Notices */

INLINE int has_room(struct window *window, u64 now, u32 per_second)
{
	if (now - window->start_ns >= SECOND) {
		window->start_ns = now;
		window->notices = 0;
	}
	return window->notices < per_second;
}

INLINE int submit(skb_t *skb, u32 offset, const struct notice *head, const u32 room)
{
	struct notice *notice = bpf_ringbuf_reserve(&notices, sizeof(*notice) + room, 0);
	if (!notice)
		return 0;
	*notice = *head;
	if (load_some(skb, offset, notice + 1, head->length, room))
		notice->length = 0;
	bpf_ringbuf_submit(notice, 0);
	return 1;
}

/* Tell the daemon, once the flow has sent `after` packets, within the flow's and the port's rate. */
VERIFIED_ONCE int notify(skb_t *skb, u32 offset, const struct notice *head, u32 port, u32 after)
{
	const struct settings *config = element(&settings, 0);
	struct window *budget = element(&budgets, port);
	if (!head || !config || !budget)
		return 0;
	struct key key = head->key;
	struct window *flow = bpf_map_lookup_elem(&flows, &key);
	if (!flow) {
		struct window fresh = {};
		bpf_map_update_elem(&flows, &key, &fresh, BPF_NOEXIST);
		if (!(flow = bpf_map_lookup_elem(&flows, &key)))
			return 0;
	}
	if (flow->packets < after && ++flow->packets < after)
		return 0;
	u64 now = bpf_ktime_get_ns();
	if (!has_room(flow, now, head->length ? PACKET_NOTICES : 1))
		return 0;
	if (has_room(budget, now, config->notices_per_second) &&
	    (head->length <= 240    ? submit(skb, offset, head, 240) :
	     head->length <= 1520   ? submit(skb, offset, head, 1520) :
				      submit(skb, offset, head, 9712))) {
		flow->notices++;
		budget->notices++;
		return 0;
	}
	struct totals *total = element(&totals, key.klass);
	if (total)
		total->notice_suppressed++;
	return 0;
}

VERIFIED_ONCE int note_drop(skb_t *skb, u32 offset, u32 klass, u32 reason, u32 ifindex)
{
	struct ip ip;
	if (bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip)))
		return 0;
	struct drop_key key = {{ip.source, ip.group, klass}, reason, ifindex};
	u64 now = bpf_ktime_get_coarse_ns(), *last = bpf_map_lookup_elem(&drops, &key);
	if (!last)
		bpf_map_update_elem(&drops, &key, &now, BPF_NOEXIST);
	else if (*last != now)
		*last = now;
	return 0;
}

INLINE int is_guarded(const struct entry *entry, const struct settings *config)
{
	u64 now = bpf_ktime_get_coarse_ns();
	return entry->deduplicate || now < entry->guard_until_ns || now > config->attended_until_ns;
}

/* Have we just forwarded this packet, when it came by another interface or with more TTL? A source
 * that repeats itself, byte for byte, comes the same way each time and passes. */
INLINE int is_duplicate(skb_t *skb, u32 offset, const struct ip *ip, u32 klass, u32 arrival)
{
	struct fingerprint print = {{ip->source, ip->group, klass}, ip->id, ip->fragment, ip->length};
	/* Skip a UDP checksum: a network card may have finished it on one way only. */
	offset += sizeof(*ip) + 8;
	u32 length = skb->len - offset, room = sizeof(print.payload);
	load_some(skb, offset, print.payload, length < room ? length : room, room);
	struct sighting now = {bpf_ktime_get_ns(), arrival, ip->ttl};
	if (!bpf_map_update_elem(&seen, &print, &now, BPF_NOEXIST))
		return 0;
	struct sighting *first = bpf_map_lookup_elem(&seen, &print);
	if (!first)
		return 0;
	if (first->at_ns + SECOND > now.at_ns && (first->arrival != arrival || first->ttl > now.ttl))
		return 1;
	*first = now;
	return 0;
}

/* Fragments. A redirect does not fragment, and the packet must stay whole for the other ports.
 * So the port gets one clone for each fragment, and its egress hook cuts each down to size. */

VERIFIED_ONCE int send_fragments(skb_t *skb, u32 ifindex, u32 mtu)
{
	const struct settings *config = element(&settings, 0);
	struct ip ip;
	if (!config || bpf_skb_load_bytes(skb, ETHERNET, &ip, sizeof(ip)) ||
	    ip.fragment & swap16(DONT_FRAGMENT) || ip.version_length != 0x45)
		return 0;
	u32 step = (mtu - sizeof(ip)) & ~7, size = swap16(ip.length) - sizeof(ip);
	set_tag(skb, config, TAG_CUT);
	for (u32 n = 0; n < MAX_FRAGMENTS && n * step < size; n++) {
		skb->cb[0] = n * step;
		skb->cb[1] = step;
		bpf_clone_redirect(skb, ifindex, 0);
	}
	set_tag(skb, config, TAG_DONE);
	return 1;
}

INLINE int drop_front(skb_t *skb, u32 size)
{
	for (int turn = 0; turn < 32 && size; turn++) {
		u32 piece = size < 2048 ? size : 2048; /* the helper takes under 4096 at a time */
		if (bpf_skb_adjust_room(skb, -piece, BPF_ADJ_ROOM_NET, 0))
			return -1;
		size -= piece;
	}
	return 0;
}

/* A network card cannot finish the UDP checksum of a fragment. So an unfinished one becomes "no
 * checksum", and taking the UDP header out and back in makes the kernel forget the offload. */
INLINE int cancel_offload(skb_t *skb, u32 offset, const struct ip *ip)
{
	u16 udp[24];
	if (ip->protocol != PROTOCOL_UDP || ip->fragment)
		return 0;
	offset += sizeof(*ip);
	if (bpf_skb_load_bytes(skb, offset, udp, sizeof(udp)))
		return -1;
	if (udp[3] != fold(fold(ip->source) + fold(ip->group) + swap16(PROTOCOL_UDP) + udp[2]))
		return 0;
	udp[3] = 0;
	return drop_front(skb, sizeof(udp)) ||
	       bpf_skb_adjust_room(skb, sizeof(udp), BPF_ADJ_ROOM_NET, 0) ||
	       bpf_skb_store_bytes(skb, offset, udp, sizeof(udp), 0);
}

VERIFIED_ONCE int cut(skb_t *skb, u32 offset)
{
	struct ip ip;
	if (bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip)))
		return TC_ACT_SHOT;
	u32 start = skb->cb[0], size = skb->cb[1], rest = swap16(ip.length) - sizeof(ip) - start;
	u16 fragment = swap16(ip.fragment) + start / 8;
	if (rest > size)
		fragment |= MORE_FRAGMENTS;
	else
		size = rest;
	if (start ? drop_front(skb, start) : cancel_offload(skb, offset, &ip))
		return TC_ACT_SHOT;
	set_word(&ip, 1, swap16(sizeof(ip) + size));
	set_word(&ip, 3, swap16(fragment));
	if (bpf_skb_change_tail(skb, offset + sizeof(ip) + size, 0) ||
	    bpf_skb_store_bytes(skb, offset, &ip, sizeof(ip), 0))
		return TC_ACT_SHOT;
	return PASS;
}

/* Sending */

struct job {
	u32 klass, length;
	u32 arrival, home; /* no copy goes to these interfaces */
	u32 local, is_last; /* the last copy may be the packet itself */
};

VERIFIED_ONCE int send_to_port(skb_t *skb, const struct job *job, u32 number, u32 is_last)
{
	if (!job)
		return CONSUMED;
	const struct port *port = element(&ports, number);
	struct totals *total = element(&totals, job->klass);
	if (!port || !total || !port->ifindex || port->ifindex == job->arrival ||
	    port->ifindex == job->home || bpf_skb_store_bytes(skb, 6, port->mac, 6, 0))
		return CONSUMED;
	if (job->local)
		bpf_clone_redirect(skb, port->ifindex, BPF_F_INGRESS);

	int verdict = CONSUMED;
	/* A run of datagrams that the kernel will segment is as big as one of them. */
	u32 size = skb->gso_size ? skb->gso_size + sizeof(struct ip) + 8 : job->length;
	if (size > port->mtu) {
		if (skb->gso_size || !send_fragments(skb, port->ifindex, port->mtu)) {
			total->too_big++;
			note_drop(skb, ETHERNET, job->klass, TOO_BIG, port->ifindex);
			return CONSUMED;
		}
	} else if (is_last) {
		verdict = bpf_redirect(port->ifindex, 0);
	} else {
		bpf_clone_redirect(skb, port->ifindex, 0);
	}
	total->out_packets++;
	total->out_bytes += job->length;
	return verdict;
}

/* The lowest of 128, which are shifted down by one. */
INLINE u64 take_bit(u64 *low, u64 *high)
{
	u64 bit = *low & 1;
	*low = *low >> 1 | *high << 63;
	*high >>= 1;
	OPAQUE(*low);
	OPAQUE(*high);
	return bit;
}

VERIFIED_ONCE int send_to_ports(skb_t *skb, const struct job *job, u64 low, u64 high)
{
	if (!job)
		return CONSUMED;
	for (u32 number = 0; number < MAX_PORTS && (low | high); number++) {
		if (!take_bit(&low, &high))
			continue;
		if (!(low | high))
			return send_to_port(skb, job, number, job->is_last);
		send_to_port(skb, job, number, 0);
	}
	return CONSUMED;
}

INLINE void count_for(const struct entry *entry, u32 length)
{
	struct counters *counted = element(&counters, entry->slot);
	if (counted) {
		__sync_fetch_and_add(&counted->packets, 1);
		__sync_fetch_and_add(&counted->bytes, length);
	}
}

INLINE void count(const struct entry *entry, struct totals *total, u32 length)
{
	count_for(entry, length);
	total->in_packets++;
	total->in_bytes += length;
}

/* At the first hop: a copy in another class, by that class's entry. The ECN bits stay. */
VERIFIED_ONCE int send_remarked(skb_t *skb, u32 klass)
{
	const struct settings *config = element(&settings, 0);
	struct totals *total = element(&totals, klass);
	struct ip ip;
	if (!config || !total || bpf_skb_load_bytes(skb, ETHERNET, &ip, sizeof(ip)))
		return 0;
	struct key key = {ip.source, ip.group, klass};
	const struct entry *entry = bpf_map_lookup_elem(&entries, &key);
	if (!entry)
		return 0;
	u8 tos = config->dscp_of[klass & (MAX_CLASSES - 1)] << 2 | (ip.tos & 3);
	set_word(&ip, 0, swap16(ip.version_length << 8 | tos));
	if (bpf_skb_store_bytes(skb, ETHERNET, &ip, sizeof(ip), 0))
		return 0;
	struct job job = {klass, swap16(ip.length), .local = entry->local};
	count(entry, total, job.length);
	send_to_ports(skb, &job, entry->oifs[0], entry->oifs[1]);
	return 0;
}

/* Aggregated trees */

INLINE u32 label_of(skb_t *skb)
{
	struct label_mac mac;
	if (bpf_skb_load_bytes(skb, 0, &mac, sizeof(mac)) || mac.prefix != swap16(LABELLED))
		return 0;
	return swap32(mac.label) | FIRST_LABEL;
}

INLINE int address_to(skb_t *skb, u32 group)
{
	u32 low = swap32(group);
	u8 mac[6] = {0x01, 0x00, 0x5e, low >> 16 & 0x7f, low >> 8, low};
	return bpf_skb_store_bytes(skb, 0, mac, sizeof(mac), 0);
}

INLINE struct entry *tree_of(u32 label, u32 klass)
{
	struct key key = {swap32(label), swap32(TREE_GROUP), klass};
	return bpf_map_lookup_elem(&entries, &key);
}

/* At the root. */
VERIFIED_ONCE int send_labelled(skb_t *skb, u32 label, u32 klass, u32 length)
{
	const struct entry *tree = tree_of(label, klass);
	struct label_mac mac = {swap16(LABELLED), swap32(label)};
	if (!tree || bpf_skb_store_bytes(skb, 0, &mac, sizeof(mac), 0))
		return 0;
	struct job job = {klass, length};
	count_for(tree, length);
	send_to_ports(skb, &job, tree->oifs[0], tree->oifs[1]);
	return 0;
}

/* Below the root: on down the tree. If our own members get the packet by this tree, the answer is
 * DELIVER, and the packet is as it came but for the label. */
VERIFIED_ONCE int follow_tree(skb_t *skb, u32 label, u32 klass)
{
	const struct settings *config = element(&settings, 0);
	struct totals *total = element(&totals, klass);
	const struct entry *tree = tree_of(label, klass);
	struct ip ip;
	if (!config || !total || bpf_skb_load_bytes(skb, ETHERNET, &ip, sizeof(ip)))
		return TC_ACT_SHOT;
	if (!tree || tree->iif != skb->ifindex) {
		tree ? total->wrong_iif++ : total->no_entry++;
		return TC_ACT_SHOT;
	}
	struct key key = {ip.source, ip.group, klass};
	const struct entry *own = bpf_map_lookup_elem(&entries, &key);
	struct job job = {klass, swap16(ip.length), .arrival = skb->ifindex, .is_last = 1};
	if (own && (own->iif == label || own->also_iif == label))
		job.is_last = 0;
	count(tree, total, job.length);

	u16 word = swap16(ip.ttl << 8 | ip.protocol);
	set_word(&ip, 4, swap16((ip.ttl - 1) << 8 | ip.protocol));
	if (bpf_skb_store_bytes(skb, ETHERNET, &ip, sizeof(ip), 0))
		return TC_ACT_SHOT;
	set_tag(skb, config, TAG_DONE);
	int verdict = send_to_ports(skb, &job, tree->oifs[0], tree->oifs[1]);
	if (job.is_last)
		return verdict;
	set_tag(skb, config, 0);
	set_word(&ip, 4, word);
	if (bpf_skb_store_bytes(skb, ETHERNET, &ip, sizeof(ip), 0) || address_to(skb, ip.group))
		return TC_ACT_SHOT;
	return DELIVER;
}

/* Give the packet an Ethernet header if it has none. A redirect to a tunnel takes it off again. */
INLINE int add_ethernet(skb_t *skb, u32 group)
{
	u8 header[ETHERNET] = {[12] = 0x08};
	return bpf_skb_change_head(skb, ETHERNET, 0) ||
	       bpf_skb_store_bytes(skb, 0, header, ETHERNET, 0) || address_to(skb, group);
}

/* At a border, before the packet has a class. The ECN bits stay. */
VERIFIED_ONCE int map_dscp(skb_t *skb, u32 offset)
{
	u32 ifindex = skb->ifindex;
	const struct markings *ours = bpf_map_lookup_elem(&borders, &ifindex);
	struct ip ip;
	if (!ours || bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip)))
		return 0;
	u8 tos = ours->dscp[ip.tos >> 2] << 2 | (ip.tos & 3);
	if (tos == ip.tos)
		return 0;
	set_word(&ip, 0, swap16(ip.version_length << 8 | tos));
	return !bpf_skb_store_bytes(skb, offset, &ip, sizeof(ip), 0);
}

INLINE const struct home *home_of(u32 source)
{
	struct prefix prefix = {32, source};
	return bpf_map_lookup_elem(&homes, &prefix);
}

VERIFIED_ONCE int is_port(u32 number, u32 ifindex)
{
	const struct port *port = element(&ports, number);
	return port && port->ifindex == ifindex;
}

VERIFIED_ONCE int is_among(u32 ifindex, u64 low, u64 high)
{
	for (u32 number = 0; number < MAX_PORTS && (low | high); number++)
		if (take_bit(&low, &high) && is_port(number, ifindex))
			return 1;
	return 0;
}

VERIFIED_ONCE int forward(skb_t *skb, u32 offset, u32 is_sent_here)
{
	struct ip ip;
	if (bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip)))
		return PASS;
	u32 group = swap32(ip.group), length = swap16(ip.length);
	const struct settings *config = element(&settings, 0);
	if (group >> 28 != 0xe || group >> 8 == 0xe00000 || ip.protocol == PROTOCOL_IGMP || !config)
		return PASS;

	u32 tag = take_tag(skb, config);
	if (tag == TAG_CUT)
		return cut(skb, offset);
	if (tag == TAG_LOOP_BACK) {
		set_tag(skb, config, TAG_DONE);
		bpf_clone_redirect(skb, skb->ifindex, BPF_F_INGRESS);
		set_tag(skb, config, 0);
	}
	if (tag || (is_sent_here && skb->ingress_ifindex) || ip.version_length < 0x45 ||
	    ip.version_length > 0x4f || length < sizeof(ip) || length > skb->len - offset || !ip.source)
		return PASS;

	if (config->has_borders && !is_sent_here && map_dscp(skb, offset) &&
	    bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip)))
		return PASS;

	struct key key = {ip.source, ip.group, config->class_of[ip.tos >> 2]};
	struct totals *total = element(&totals, key.klass);
	if (!total)
		return PASS;
	u32 label = offset && !is_sent_here ? label_of(skb) : 0;
	if (label && ip.ttl > 1) {
		int verdict = follow_tree(skb, label, key.klass);
		if (verdict != DELIVER)
			return verdict;
	}
	struct notice notice = {key, skb->gso_size ? 0 : length};
	struct job job = {key.klass, length, .arrival = skb->ifindex};

	struct entry *entry = bpf_map_lookup_elem(&entries, &key);
	const struct home *home = 0;
	u32 from = label ? label : job.arrival, is_new = !entry;
	if (!entry || entry->notify || is_sent_here)
		home = home_of(ip.source);
	if (is_sent_here) {
		if (!home || !home->is_ours)
			return PASS;
		from = home->ifindex;
	}
	if (ip.ttl <= 1) {
		total->ttl_expired++;
		note_drop(skb, offset, key.klass, TTL_EXPIRED, from);
		return PASS;
	}
	if (!entry) {
		key.source = 0;
		entry = bpf_map_lookup_elem(&entries, &key);
		job.home = home ? home->ifindex : 0;
	}

	u32 is_accepted = entry && (from == entry->iif || from == entry->also_iif ||
				    is_among(from, entry->more_iifs[0], entry->more_iifs[1]));
	u32 has_outputs =
		entry && (entry->oifs[0] | entry->oifs[1] | entry->copy_to | entry->labels[0]);
	if (home && home->ifindex == from && (is_new || (entry && entry->notify))) {
		if (!is_new && entry && entry->notify == NOTIFY_FLOW)
			notice.length = 0;
		notice.forwarded = is_accepted && has_outputs;
		notify(skb, offset, &notice, home->port, 0);
	}
	if (!entry) {
		total->no_entry++;
		note_drop(skb, offset, key.klass, NO_ENTRY, from);
		return PASS;
	}
	if (!is_accepted) {
		struct counters *counted = element(&counters, entry->slot);
		if (counted)
			__sync_fetch_and_add(&counted->wrong_iif, 1);
		total->wrong_iif++;
		note_drop(skb, offset, key.klass, WRONG_IIF, from);
		return PASS;
	}
	if (is_guarded(entry, config) && is_duplicate(skb, offset, &ip, key.klass, from)) {
		total->duplicate++;
		return PASS;
	}
	if (label)
		count_for(entry, length); /* the totals have it already, from its tree */
	else
		count(entry, total, length);
	if (entry->watch_after) {
		notice.kind = NOTICE_THRESHOLD;
		notice.length = 0;
		notify(skb, offset, &notice, MAX_PORTS, entry->watch_after);
	}
	if (!has_outputs)
		return PASS;

	/* Where the packet must also go on as it was, a clone does, and this one is ours to change. */
	set_tag(skb, config, TAG_DONE);
	if (is_sent_here || entry->local)
		bpf_clone_redirect(skb, job.arrival, is_sent_here ? 0 : BPF_F_INGRESS);
	set_word(&ip, 4, swap16((ip.ttl - 1) << 8 | ip.protocol));
	if ((!offset && add_ethernet(skb, ip.group)) ||
	    bpf_skb_store_bytes(skb, ETHERNET, &ip, sizeof(ip), 0))
		return TC_ACT_SHOT;

	u32 copy_to = entry->copy_to;
	job.local = entry->local;
	job.is_last = !copy_to && !entry->labels[0];
	int verdict = send_to_ports(skb, &job, entry->oifs[0], entry->oifs[1]);
	if (entry->labels[0]) {
		for (u32 n = 0; n < MAX_LABELS && entry->labels[n]; n++)
			send_labelled(skb, entry->labels[n], key.klass, length);
		if (copy_to && address_to(skb, ip.group))
			return TC_ACT_SHOT;
	}
	for (u32 klass = 0; klass < MAX_CLASSES && copy_to >> klass; klass++)
		if (copy_to >> klass & 1)
			send_remarked(skb, klass);
	return verdict;
}

/* A tagged frame belongs to its VLAN's interface, and a looped-back one has been through egress. */
INLINE int enter(skb_t *skb, u32 offset, u32 is_sent_here)
{
	if (skb->protocol != swap16(PROTOCOL_IP) || skb->vlan_present ||
	    skb->pkt_type == PACKET_LOOPBACK || skb->pkt_type == PACKET_OTHERHOST)
		return PASS;
	return forward(skb, offset, is_sent_here);
}

SECTION("tc") int mcmrpd_in(skb_t *skb) { return enter(skb, ETHERNET, 0); }
SECTION("tc") int mcmrpd_out(skb_t *skb) { return enter(skb, ETHERNET, 1); }
SECTION("tc") int mcmrpd_raw_in(skb_t *skb) { return enter(skb, 0, 0); }
SECTION("tc") int mcmrpd_raw_out(skb_t *skb) { return enter(skb, 0, 1); }
