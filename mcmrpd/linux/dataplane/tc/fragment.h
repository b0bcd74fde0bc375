/* Fragments. A redirect does not fragment, and the packet must stay whole for the other ports.
 * So the port gets one clone for each fragment, and its egress hook cuts each down to size. */

#pragma once
#include "packet.h"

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
