/* The label switch. It runs before the IP engine, which gets what it leaves and what comes out of an LSP.
 * labels.py writes these tables, and fe/backends/pcap/switch.py is the same thing in Python.
 *
 * Linux cannot segment a frame or finish its checksum once a program has put labels on it. So what enters
 * goes once through a veth with no offloads, the hairpin, with its path in the mark. */
#include "engine.h"

enum { MPLS = 0x8847, VLAN = 0x8100, GAL = 13, BOTTOM = 0x100, CONTINUITY = 0x22 };
enum { END, TRANSIT, WIRE };
enum { LABELS = 1 << 20, VIA = LABELS - 1, BOTH = LABELS, DEAF = LABELS << 1, WITHHOLDS = LABELS << 2 };
enum { BLOCKED = LABELS << 3 };
enum { UNKNOWN_LABEL, EXPIRED, TOO_BIG, MALFORMED, WITHHELD };
enum { DEPTH = 3, SEARCHED = 5, TAGS = 4 };
#define INSIDE 0x017a726f4602ULL
#define ANY_NEIGHBOR 0x0000905e0001ULL
#define EXCEPTION 0x80000000

struct path {
    u32 kind, send, ttl, port, is_here, over, family, outer_family, mtu, room, onward, vlan, traffic_class;
    u32 uniform;
    u8 macs[12];
};
struct row { u64 sent, received, bytes, control; };
struct prefix { u32 length, six, address[4]; };
struct entries { u32 label[64]; };
struct circuit { u32 port, vlan; };
struct settings { u32 hairpin, urgent, queues[8]; u8 classes[64]; };

MEMORY(live, struct row, LABELS);
MAP(paths, BPF_MAP_TYPE_HASH, u32, struct path, 16384, BPF_F_NO_PREALLOC);
MAP(entries, BPF_MAP_TYPE_LPM_TRIE, struct prefix, struct entries, 1 << 18, BPF_F_NO_PREALLOC);
MAP(circuits, BPF_MAP_TYPE_HASH, struct circuit, u32, 8192, BPF_F_NO_PREALLOC);
MAP(macs, BPF_MAP_TYPE_HASH, u32, u64, 2048, BPF_F_NO_PREALLOC);
MAP(settings, BPF_MAP_TYPE_HASH, u32, struct settings, 1, BPF_F_NO_PREALLOC);

typedef struct __sk_buff *frame;
static long (*const load)(frame, u32 at, void *to, u32 size) = (void *)BPF_FUNC_skb_load_bytes;
static long (*const store)(frame, u32 at, const void *from, u32 size, u64) = (void *)BPF_FUNC_skb_store_bytes;
static long (*const grow_head)(frame, u32 size, u64) = (void *)BPF_FUNC_skb_change_head;
static long (*const set_length)(frame, u32 size, u64) = (void *)BPF_FUNC_skb_change_tail;
static long (*const adjust_room)(frame, int size, u32 mode, u64) = (void *)BPF_FUNC_skb_adjust_room;
static long (*const push_tag)(frame, u16 type, u16 tag) = (void *)BPF_FUNC_skb_vlan_push;
static long (*const pop_tag)(frame) = (void *)BPF_FUNC_skb_vlan_pop;
static long (*const set_packet_type)(frame, u32 type) = (void *)BPF_FUNC_skb_change_type;
static long (*const send_copy)(frame, u32 ifindex, u64) = (void *)BPF_FUNC_clone_redirect;

INLINE u32 word(frame skb, u32 at)
{
    u32 value = 0;
    load(skb, at, &value, 4);
    return NET32(value);
}

INLINE void put_word(frame skb, u32 at, u32 value)
{
    value = NET32(value);
    store(skb, at, &value, 4, 0);
}

INLINE void put_type(frame skb, u16 type)
{
    type = NET16(type);
    store(skb, 12, &type, 2, 0);
}

INLINE u64 mac_at(frame skb, u32 at)
{
    u64 mac = 0;
    load(skb, at, &mac, 6);
    return mac;
}

INLINE int drop(u32 cause)
{
    u64 *counters = entry(&live, cause / 4);
    if (counters)
        __sync_fetch_and_add(&counters[cause % 4], 1);
    return TC_DROP;
}

INLINE int gal_depth(frame skb)
{
    for (int depth = 0; depth < SEARCHED; depth++) {
        u32 found = word(skb, 14 + 4 * depth);
        if (found & BOTTOM)
            return found >> 12 == GAL ? depth : 0;
    }
    return 0;
}

/* Makes it a frame on its way through the router, whose top label names the path to send it on. */
INLINE void address_inside(frame skb, u32 top)
{
    u64 macs[2] = {INSIDE | INSIDE << 48, INSIDE >> 16};
    store(skb, 0, macs, 12, 0);
    put_type(skb, MPLS);
    put_word(skb, 14, top);
}

/* Removes `size` bytes after the Ethernet header. Linux does that only to a frame that it takes for IP, and
 * it reads a frame's type anew when a VLAN tag is taken out of the data. Two tags put one there. */
INLINE int strip(frame skb, int size, u16 type)
{
    put_type(skb, type);
    if (skb->len < 34 + size && set_length(skb, 34 + size, 0))
        return -1;
    if (push_tag(skb, NET16(VLAN), 1) || push_tag(skb, NET16(VLAN), 1) || pop_tag(skb) || pop_tag(skb))
        return -1;
    return adjust_room(skb, -size, BPF_ADJ_ROOM_MAC, 0);
}

static __attribute__((noinline)) int transmit(frame skb, u32 top)
{
    u32 label = top >> 12;
    struct settings *all = entry(&settings, 0);
    struct path *path = entry(&paths, label);
    struct row *row = entry(&live, label);
    if (!all || !path || !row || !path->port)
        return drop(UNKNOWN_LABEL);
    if (skb->len > 14 + path->mtu)
        return drop(TOO_BIG);
    if (!path->is_here) {
        address_inside(skb, top);
        return redirect(path->port, 0);
    }
    put_word(skb, 14, top);
    u32 control = ONCE(row->control), via = control & VIA;
    int oam = gal_depth(skb);
    if (control & WITHHOLDS && oam == 1 && (word(skb, 22) & 0xfffe) == CONTINUITY)
        return drop(WITHHELD);
    if (via) {
        address_inside(skb, via << 12 | (top & 0xfff));
        if (!(control & BOTH))
            return redirect(all->hairpin, 0);
        send_copy(skb, all->hairpin, 0);
    }
    __sync_fetch_and_add(&row->sent, !oam);
    __sync_fetch_and_add(&row->bytes, skb->len);
    put_word(skb, 14, path->send << 12 | (top & 0xfff));
    if (!path->over) {
        store(skb, 0, path->macs, 12, 0);
        put_type(skb, MPLS);
        skb->priority = oam ? all->urgent : all->queues[top >> 9 & 7];
        return redirect(path->port, 0);
    }
    struct path *outer = entry(&paths, path->over);
    if (!outer || grow_head(skb, 4, 0))
        return drop(UNKNOWN_LABEL);
    address_inside(skb, path->over << 12 | (top & 0xe00) | outer->ttl);
    return redirect(all->hairpin, 0);
}

INLINE int leave_wire(frame skb, struct path *path, u32 at)
{
    u8 header[14];
    if (word(skb, at) >> 28 || load(skb, at + 4, header, 14) || mac_at(skb, at + 4) == INSIDE)
        return drop(MALFORMED);
    if (strip(skb, at + 4, IPV4))
        return drop(MALFORMED);
    store(skb, 0, header, 14, 0);
    if (path->vlan)
        push_tag(skb, NET16(VLAN), path->vlan);
    skb->priority = 0;
    return redirect(path->onward, 0);
}

/* The packet's TTL becomes `most`, if that is less. */
INLINE int leave_lsp(frame skb, u32 at, u64 own, u32 most)
{
    u32 version = word(skb, at) >> 28;
    if ((version != 4 && version != 6) || skb->len < at + 20 || strip(skb, at - 14, version == 4 ? IPV4 : IPV6))
        return drop(MALFORMED);
    u32 place = version == 6 ? 18 : 22, fields = word(skb, place), ttl = version == 6 ? fields & 0xff : fields >> 24;
    if (ttl > most) {
        u32 gone = ttl - most, check = (fields & 0xffff) + (gone << 8);
        put_word(skb, place, version == 6 ? fields - gone : ((fields & 0xffff0000) - (gone << 24)) | check % 0xffff);
    }
    store(skb, 0, &own, 6, 0);
    set_packet_type(skb, 0);
    return TC_PASS;
}

INLINE int receive(frame skb, u64 own, u32 hairpin)
{
    u32 family = 0, is_data = !gal_depth(skb);
    for (u32 at = 14; at < 14 + 4 * DEPTH && at + 4 <= skb->len; at += 4) {
        u32 top = word(skb, at), label = top >> 12;
        if (label == GAL && family)
            return TC_DROP; /* the OAM engine has its own copy */
        struct path *path = entry(&paths, label);
        struct row *row = entry(&live, label);
        if (!path || !row || path->outer_family != family || (!family && path->port != skb->ifindex))
            return drop(UNKNOWN_LABEL);
        __sync_fetch_and_add(&row->received, is_data);
        if (path->kind == TRANSIT) {
            if ((top & 0xff) <= 1) {
                drop(EXPIRED);
                skb->mark = EXCEPTION; /* the daemon answers it */
                return redirect(hairpin, 0);
            }
            if (at > 14 && strip(skb, at - 14, IPV4))
                break;
            return transmit(skb, path->onward << 12 | ((top & 0xfff) - 1));
        }
        if (path->kind == WIRE)
            return top & BOTTOM ? leave_wire(skb, path, at + 4) : drop(MALFORMED);
        if (ONCE(row->control) & (DEAF | BLOCKED))
            return TC_DROP;
        if (top & BOTTOM)
            return leave_lsp(skb, at + 4, own, path->uniform ? top & 0xff : 255);
        family = path->family;
    }
    return drop(MALFORMED);
}

INLINE u32 dscp_of(frame skb, int six) { return word(skb, 14) >> (six ? 22 : 18) & 63; }

INLINE u32 lsp_for(frame skb, int six)
{
    struct prefix key = {32 + (six ? 128 : 32), six};
    if (six ? load(skb, 38, key.address, 16) : load(skb, 30, key.address, 4))
        return 0;
    struct entries *found = lookup(&entries, &key);
    return found ? found->label[dscp_of(skb, six)] : 0;
}

SEC("tc") int forz_labels(frame skb)
{
    struct settings *all = entry(&settings, 0);
    u64 *own = entry(&macs, skb->ifindex), to = mac_at(skb, 0);
    if (!all || !own)
        return TC_PASS;
    struct circuit key = {skb->ifindex, 0};
    u32 *wire = lookup(&circuits, &key), type = NET16(skb->protocol), label = 0;
    if (!wire && skb->vlan_present && skb->vlan_proto == NET16(VLAN)) {
        key.vlan = skb->vlan_tci & 0xfff;
        wire = lookup(&circuits, &key);
    }
    if (wire)
        label = *wire;
    else if (skb->vlan_present && skb->vlan_tci & 0xfff) /* with 0, it has only a priority */
        return TC_PASS;
    else if (type == MPLS && (to == *own || to == ANY_NEIGHBOR))
        return skb->vlan_present && pop_tag(skb) ? TC_DROP : receive(skb, *own, all->hairpin);
    else if (to == *own && (type == IPV4 || type == IPV6))
        label = lsp_for(skb, type == IPV6);
    if (!label)
        return TC_PASS;
    if (!wire && skb->vlan_present)
        pop_tag(skb);
    skb->mark = label;
    return redirect(all->hairpin, 0);
}

/* Linux keeps a frame's first tag beside it, and moves the next one there when that is taken. */
INLINE int enter_wire(frame skb, struct path *path, u32 label)
{
    u32 tags[TAGS] = {}, count = 0;
    u8 addresses[12];
    if (path->vlan)
        pop_tag(skb);
    for (; count < TAGS && skb->vlan_present; count++) {
        tags[count] = NET16(skb->vlan_tci) << 16 | skb->vlan_proto;
        pop_tag(skb);
    }
    if (skb->vlan_present || load(skb, 0, addresses, 12) || grow_head(skb, 22 + 4 * count, 0))
        return drop(MALFORMED);
    store(skb, 22, addresses, 12, 0);
    for (u32 i = 0; i < TAGS && i < count; i++)
        store(skb, 34 + 4 * i, &tags[i], 4, 0);
    return transmit(skb, label << 12 | path->traffic_class << 9 | BOTTOM | path->ttl);
}

/* What takes an ICMP error or fragments goes round once more, marked for the daemon to pick up. */
INLINE int enter_lsp(frame skb, struct settings *all, struct path *path, u32 mark)
{
    int six = skb->protocol == NET16(IPV6);
    u32 at = six ? 18 : 22, fields = word(skb, at), ttl = six ? fields & 0xff : fields >> 24;
    if (ttl <= 1 || skb->len > 14 + path->room) {
        skb->mark = mark | EXCEPTION;
        return redirect(all->hairpin, 0);
    }
    u32 check = (fields & 0xffff) + 0x100, traffic_class = all->classes[dscp_of(skb, six)];
    put_word(skb, at, six ? fields - 1 : ((fields & 0xffff0000) - (1 << 24)) | check % 0xffff);
    if (grow_head(skb, 4, 0))
        return drop(MALFORMED);
    return transmit(skb, (mark & VIA) << 12 | traffic_class << 9 | BOTTOM | (path->uniform ? ttl - 1 : path->ttl));
}

INLINE int inside(frame skb, int otherwise)
{
    int is_ours = skb->protocol == NET16(MPLS) && mac_at(skb, 0) == INSIDE;
    return is_ours ? transmit(skb, word(skb, 14)) : otherwise;
}

SEC("tc") int forz_hairpin(frame skb)
{
    u32 mark = skb->mark;
    if (!mark)
        return inside(skb, TC_DROP);
    struct settings *all = entry(&settings, 0);
    struct path *path = entry(&paths, mark & VIA);
    if (mark & EXCEPTION || !all || !path)
        return TC_DROP;
    skb->mark = 0;
    return path->kind == WIRE ? enter_wire(skb, path, mark & VIA) : enter_lsp(skb, all, path, mark);
}

/* On a port's end of the fabric, for what other FEs hand over. */
SEC("tc") int forz_handed(frame skb) { return inside(skb, TC_PASS); }
