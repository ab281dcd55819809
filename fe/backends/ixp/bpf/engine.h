/* What Forz's BPF programs need of the kernel's interface, so that they build with no libbpf headers. */
#include <linux/bpf.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define ONCE(x) (*(volatile __typeof__(x) *)&(x))
/* The compiler forgets what it knew of x, and so keeps a check without which Linux 6.1 sees no bound. */
#define OPAQUE(x) __asm__ volatile("" : "+r"(x))
#define NET16(x) __builtin_bswap16(x)
#define NET32(x) __builtin_bswap32(x)

#define MAP(name, kind, key_type, value_type, entries, flags)                                             \
    struct {                                                                                               \
        int (*type)[kind], (*max_entries)[entries], (*map_flags)[flags];                                   \
        int (*key_size)[sizeof(key_type)], (*value_size)[sizeof(value_type)];                              \
    } name SEC(".maps")
/* The daemon maps these into its own memory, and changes each word with one store. */
#define MEMORY(name, value_type, entries) MAP(name, BPF_MAP_TYPE_ARRAY, u32, value_type, entries, BPF_F_MMAPABLE)

enum { TC_PASS = -1, TC_DROP = 2 };
enum { IPV4 = 0x0800, IPV6 = 0x86dd, TCP = 6, UDP = 17 };
#define PORT_NUMBER(ifindex) ((ifindex) & 1023)

static void *(*const lookup)(void *map, const void *key) = (void *)BPF_FUNC_map_lookup_elem;
static long (*const redirect)(u32 ifindex, u64 flags) = (void *)BPF_FUNC_redirect;

INLINE void *entry(void *map, u32 index) { return lookup(map, &index); }

char licence[] SEC("license") = "Dual MIT/GPL";
