/* The microengine: forwards plain unicast IP, and leaves any other frame to Linux, untouched.
 * memory.py and trie.py write these tables. */
#include "engine.h"

enum { HOP_SLOW, HOP_DROP, HOP_LOCAL };
enum { FAST, SLOW, LOCAL, DROPPED };
enum { RECEIVES_IPV4 = 1, RECEIVES_IPV6 = 2, SENDS = 4, HAS_XDP = 8, STRICT = 16, LOOSE = 32 };
enum { PATHS = 16, MATCHES = 32, GROUPED = 0x8000, DIRECT = 0x8000 };
#define MAC_BITS 0xffffffffffffULL

struct chunk { u16 hop[256]; };
struct next_hop { u32 path[PATHS]; };            /* a path: the top of its share of hashes, and an adjacency */
struct adjacency { u64 mac_and_port, port, used; }; /* the first is 0 until the neighbour is known */
struct port { u64 mac_and_flags; u32 ifindex, mtu; };
struct match { u64 destination[2], destination_mask[2], source[2], source_mask[2], port; };
struct exceptions { u64 count, hash_ports; struct match match[MATCHES]; };
struct prefix6 { u32 length; u32 address[4]; };
struct host { u32 port; u32 address[4]; };

MEMORY(trie24, struct chunk, 65536);
MEMORY(trie8, struct chunk, 32768);
MEMORY(next_hops, struct next_hop, 32768);
MEMORY(adjacencies, struct adjacency, 65536);
MEMORY(ports, struct port, 32768);
MEMORY(exceptions, struct exceptions, 2);
MAP(routes6, BPF_MAP_TYPE_LPM_TRIE, struct prefix6, u32, 1 << 22, BPF_F_NO_PREALLOC);
MAP(hosts, BPF_MAP_TYPE_HASH, struct host, u32, 65536, BPF_F_NO_PREALLOC);
MAP(counters, BPF_MAP_TYPE_PERCPU_ARRAY, u32, u64, 4, 0);

struct ipv4 { u8 version, tos; u16 length, id, fragment; u8 ttl, protocol; u16 check; u32 source, destination; };
struct ipv6 { u32 version; u16 length; u8 protocol, ttl; u32 source[4], destination[4]; };
union address { u32 word[4]; u64 half[2]; };

struct packet {
    void *data, *end;
    u32 size, segment, ingress; /* `segment` is the payload of each piece of a GSO frame */
    int is_xdp, is_question;
    /* What the headers say. */
    union address source, destination;
    int six;
    u32 length, ports, headers;
    /* The answer. */
    u32 egress, adjacency;
};

INLINE u32 route4(u32 address)
{
    struct chunk *chunk = entry(&trie24, address >> 16);
    u32 hop = chunk ? ONCE(chunk->hop[address >> 8 & 255]) : HOP_SLOW;
    if (!(hop & GROUPED))
        return hop;
    chunk = entry(&trie8, hop & ~GROUPED);
    return chunk ? ONCE(chunk->hop[address & 255]) : HOP_SLOW;
}

INLINE u32 route(struct packet *p, union address *address)
{
    if (!p->six)
        return route4(NET32(address->word[0]));
    struct prefix6 key = {128, {address->word[0], address->word[1], address->word[2], address->word[3]}};
    u32 *hop = lookup(&routes6, &key);
    return hop ? *hop : HOP_SLOW;
}

INLINE void read_transport(struct packet *p, u8 *start, u8 protocol)
{
    if ((protocol == TCP || protocol == UDP) && (void *)(start + 8) <= p->end) {
        p->ports = *(u32 *)start + protocol;
        p->headers += protocol == UDP ? 8 : (void *)(start + 13) <= p->end ? start[12] >> 4 << 2 : 60;
    } else if (p->segment) {
        p->headers = 1 << 16; /* how it will be cut up is unknown */
    }
}

/* 0xffff if the header's checksum is right. */
INLINE u16 sum_of(struct ipv4 *ip)
{
    u32 *words = (u32 *)ip;
    u64 sum = (u64)words[0] + words[1] + words[2] + words[3] + words[4];
    sum = (sum & 0xffff) + (sum >> 16);
    sum = (sum & 0xffff) + (sum >> 16);
    return sum + (sum >> 16);
}

INLINE int read_ipv4(struct packet *p)
{
    struct ipv4 *ip = p->data + 14;
    if ((void *)(ip + 1) > p->end)
        return SLOW;
    u32 from = ip->source & 255, to = ip->destination & 255;
    if (to >= 224)
        return LOCAL;
    p->source.word[0] = ip->source, p->destination.word[0] = ip->destination;
    p->length = NET16(ip->length), p->headers = 20;
    if (ip->version != 0x45 || sum_of(ip) != 0xffff || to == 0 || to == 127)
        return SLOW;
    if (from >= 224 || from == 127 || (from == 0 && !p->is_question))
        return SLOW;
    if (ip->fragment & NET16(0x3fff))
        return p->segment ? SLOW : FAST;
    read_transport(p, (u8 *)(ip + 1), ip->protocol);
    /* A DHCP offer is for an address that the port has yet to get. */
    return ip->protocol == 17 && (p->ports - 17) >> 16 == NET16(68) ? SLOW : FAST;
}

INLINE int is_global6(union address *address)
{
    u32 start = NET32(address->word[0]);
    return start && start < 0xfe000000;
}

INLINE int read_ipv6(struct packet *p)
{
    struct ipv6 *ip = p->data + 14;
    if ((void *)(ip + 1) > p->end)
        return SLOW;
    __builtin_memcpy(&p->source, ip->source, 16);
    __builtin_memcpy(&p->destination, ip->destination, 16);
    p->six = 1, p->length = NET16(ip->length) + 40, p->headers = 40;
    if (!is_global6(&p->destination))
        return LOCAL;
    if ((ip->version & 0xf0) != 0x60 || !ip->protocol || !ip->length)
        return SLOW;
    if (!is_global6(&p->source) && (!p->is_question || p->source.half[0] || p->source.half[1]))
        return SLOW;
    read_transport(p, (u8 *)(ip + 1), ip->protocol);
    return FAST;
}

INLINE int is_exception(struct packet *p, struct exceptions *table)
{
    u64 count = ONCE(table->count);
    if (count > MATCHES)
        return 1;
    for (u64 i = 0; i < count; i++) {
        OPAQUE(i);
        if (i >= MATCHES)
            return 1;
        struct match *m = &table->match[i];
        u64 differs = m->port ? m->port ^ p->ingress : 0;
        for (int half = 0; half < 2; half++) {
            differs |= (p->destination.half[half] ^ m->destination[half]) & m->destination_mask[half];
            differs |= (p->source.half[half] ^ m->source[half]) & m->source_mask[half];
        }
        if (!differs)
            return 1;
    }
    return 0;
}

INLINE u32 choose(struct packet *p, struct next_hop *hop, int hash_ports)
{
    u32 path = ONCE(hop->path[0]);
    if (path >> 16 == 0xffff)
        return path & 0xffff;
    u64 hash = hash_ports ? p->ports : 0;
    for (int half = 0; half < 2; half++) {
        hash = (hash ^ hash >> 32 ^ p->source.half[half]) * 0x9e3779b97f4a7c15;
        hash = (hash ^ hash >> 32 ^ p->destination.half[half]) * 0x9e3779b97f4a7c15;
    }
    for (int i = 0; i < PATHS; i++) {
        path = ONCE(hop->path[i]);
        if (hash >> 48 <= path >> 16)
            break;
    }
    return path & 0xffff;
}

/* Whether a next hop has a path by this port, or for the port 0 by any that sends. */
INLINE int leads_back(u32 number, u32 port)
{
    struct next_hop *hop = entry(&next_hops, number);
    for (int i = 0; hop && i < PATHS; i++) {
        u32 path = ONCE(hop->path[i]);
        struct adjacency *way = entry(&adjacencies, path & 0xffff);
        u32 slot = way ? ONCE(way->port) : 0;
        struct port *back = entry(&ports, slot);
        if (back && ONCE(back->mac_and_flags) >> 48 & SENDS && (!port || slot == port))
            return 1;
        if (path >> 16 == 0xffff)
            break;
    }
    return 0;
}

/* Linux judges whatever this is not sure of. */
INLINE int is_valid_source4(struct packet *p, u32 flags)
{
    u32 number = route(p, &p->source);
    if (number == HOP_LOCAL)
        return 0;
    if (!(flags & (STRICT | LOOSE)) || !p->source.word[0]) /* only a question has no source */
        return 1;
    return leads_back(number, flags & STRICT ? p->ingress : 0);
}

/* The layer-2 entry of a path: its own, or for a connected route the destination's. */
INLINE struct adjacency *resolve(struct packet *p, u64 *word)
{
    struct adjacency *found = entry(&adjacencies, p->adjacency);
    if (!found || !((*word = ONCE(found->mac_and_port)) >> 48 & DIRECT))
        return found;
    struct host key = {(*word >> 48 & ~DIRECT) << 1 | p->six};
    __builtin_memcpy(key.address, &p->destination, 16);
    u32 *index = lookup(&hosts, &key);
    if (!index || !(found = entry(&adjacencies, *index)))
        return 0;
    *word = ONCE(found->mac_and_port);
    return *word >> 48 == key.port >> 1 ? found : 0;
}

INLINE void put_mac(void *at, u64 mac)
{
    *(u32 *)at = mac;
    *(u16 *)(at + 4) = mac >> 32;
}

INLINE int forward(struct packet *p)
{
    u8 *frame = p->data;
    struct port *in = entry(&ports, p->ingress);
    if ((void *)(frame + 34) > p->end || !in)
        return LOCAL;
    u64 own = ONCE(in->mac_and_flags), to = *(u32 *)frame | (u64) * (u16 *)(frame + 4) << 32;
    u16 type = NET16(*(u16 *)(frame + 12));
    if (to != (own & MAC_BITS) && !p->is_question)
        return LOCAL;
    int fate = type == IPV4 ? read_ipv4(p) : type == IPV6 ? read_ipv6(p) : LOCAL;
    if (fate != FAST)
        return fate;

    u32 number = route(p, &p->destination);
    if (number == HOP_LOCAL)
        return LOCAL;
    struct exceptions *table = entry(&exceptions, p->six);
    if (!table || is_exception(p, table) || (p->ingress && !(own >> 48 & (p->six ? RECEIVES_IPV6 : RECEIVES_IPV4))))
        return SLOW;
    if (number == HOP_DROP)
        return DROPPED;
    u8 *ttl = p->six ? frame + 21 : frame + 22;
    if (*ttl <= 1 || p->length < 20 || p->length + 14 > p->size)
        return SLOW;
    if (!p->six && !is_valid_source4(p, own >> 48))
        return SLOW;

    struct next_hop *hop = entry(&next_hops, number);
    if (!hop)
        return SLOW;
    u64 word = 0;
    p->adjacency = choose(p, hop, table->hash_ports);
    struct adjacency *neighbor = resolve(p, &word);
    struct port *out = entry(&ports, word >> 48);
    if (!neighbor || !out || word >> 48 == p->ingress) /* Linux may want to send a redirect */
        return SLOW;
    u64 theirs = ONCE(out->mac_and_flags);
    if (!(theirs >> 48 & (p->is_xdp ? HAS_XDP : SENDS)))
        return SLOW;
    if ((p->segment ? p->segment + p->headers : p->length) > ONCE(out->mtu))
        return SLOW;

    p->egress = ONCE(out->ifindex);
    put_mac(frame, word);
    put_mac(frame + 6, theirs);
    *ttl -= 1;
    if (!p->six) {
        u32 check = *(u16 *)(frame + 24) + NET16(0x0100);
        *(u16 *)(frame + 24) = check + (check >= 0xffff);
    }
    if (!neighbor->used && !p->is_question)
        neighbor->used = 1;
    return FAST;
}

INLINE int count(int fate)
{
    u64 *counter = entry(&counters, fate);
    if (counter)
        *counter += 1;
    return fate;
}

#define FROM(context) .data = (void *)(long)context->data, .end = (void *)(long)context->data_end

INLINE int from_port(struct __sk_buff *skb, u32 ifindex)
{
    struct packet p = {FROM(skb), .size = skb->len, .segment = skb->gso_size, .ingress = PORT_NUMBER(ifindex)};
    int fate = count(skb->vlan_present ? LOCAL : forward(&p));
    return fate == FAST ? redirect(p.egress, 0) : fate == DROPPED ? TC_DROP : TC_PASS;
}

SEC("tc") int forz_tc(struct __sk_buff *skb) { return from_port(skb, skb->ifindex); }

/* It can send only to another port with XDP. All else goes on to forz_tc, which counts it. */
SEC("xdp") int forz_xdp(struct xdp_md *context)
{
    struct packet p = {FROM(context), .ingress = PORT_NUMBER(context->ingress_ifindex), .is_xdp = 1};
    p.size = p.end - p.data;
    if (forward(&p) != FAST)
        return XDP_PASS;
    count(FAST);
    return redirect(p.egress, 0);
}

/* For `forz trace`, through BPF_PROG_TEST_RUN. */
SEC("tc") int forz_ask(struct __sk_buff *skb)
{
    struct packet p = {FROM(skb), .size = skb->len, .ingress = skb->cb[0], .is_question = 1};
    int fate = forward(&p);
    skb->cb[0] = p.egress, skb->cb[1] = p.adjacency;
    return fate;
}

/* For `forz bench`. BPF_PROG_TEST_RUN repeats one packet, so each round first gives it a new destination. */
struct samples { u32 next, ifindex; u64 mac; u32 destination[1 << 18]; };
MEMORY(samples, struct samples, 1);

SEC("tc") int forz_time(struct __sk_buff *skb)
{
    struct samples *all = entry(&samples, 0);
    void *frame = (void *)(long)skb->data;
    struct ipv4 *ip = frame + 14;
    if (!all || (void *)(ip + 1) > (void *)(long)skb->data_end)
        return TC_DROP;
    put_mac(frame, all->mac);
    ip->ttl = 64, ip->check = 0, ip->destination = all->destination[all->next++ & (1 << 18) - 1];
    ip->check = ~sum_of(ip);
    return from_port(skb, all->ifindex);
}
