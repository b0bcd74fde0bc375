/* How a program declares its maps and the kernel helpers that it calls. */

#pragma once
#include <linux/bpf.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef struct __sk_buff skb_t;

#define MAX_CLASSES 8

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define swap16 __builtin_bswap16
#define swap32 __builtin_bswap32
#else
#define swap16(x) (x)
#define swap32(x) (x)
#endif

#define INLINE static inline __attribute__((always_inline))
#define SECTION(name) __attribute__((section(name), used))
#define MAP(name, kind, key_type, value_type, size, flags) \
	struct {                                           \
		int (*type)[BPF_MAP_TYPE_##kind];          \
		key_type *key;                             \
		value_type *value;                         \
		int (*max_entries)[size];                  \
		int (*map_flags)[flags];                   \
	} name SECTION(".maps")

#define HELPER(result, name, ...) \
	static result (*const bpf_##name)(__VA_ARGS__) = (void *)BPF_FUNC_##name

HELPER(void *, map_lookup_elem, void *map, const void *key);
HELPER(u64, ktime_get_ns, void);
HELPER(long, skb_load_bytes_relative, const skb_t *, u32 offset, void *to, u32 length, u32 start);

INLINE void *element(void *array, u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}
