// Sends IP packets whose destination is in `prefixes` to the AF_XDP socket of their queue, and
// leaves everything else to the kernel. An IPv4 destination is looked up in its mapped form.
// Of a prefix whose value is not zero, only whole UDP datagrams to that port are taken.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#define TAG_LEN 4
#define SECTION(name) __attribute__((section(name), used))

struct prefix {
    __u32 length;
    struct in6_addr address;
};

// The loader reads a map's numbers from the lengths of these arrays, and sets max_entries itself.
struct {
    int (*type)[BPF_MAP_TYPE_LPM_TRIE];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    int (*max_entries)[1];
    struct prefix *key;
    __be16 *value;
} prefixes SECTION(".maps");

struct {
    int (*type)[BPF_MAP_TYPE_XSKMAP];
    int (*max_entries)[1];
    __u32 *key;
    __u32 *value;
} sockets SECTION(".maps");

static void *(*const lookup)(void *map, const void *key) = (void *)BPF_FUNC_map_lookup_elem;
static long (*const redirect)(void *map, __u64 key, __u64 otherwise) = (void *)BPF_FUNC_redirect_map;

// The kernel takes a frame with VLAN 0 for an untagged one. The graph drops it, and counts it.
static inline int has_priority_tag(const __u8 *frame)
{
    const int type = frame[12] << 8 | frame[13];
    return (type == ETH_P_8021Q || type == ETH_P_8021AD) && !(frame[14] & 0x0f) && !frame[15];
}

SECTION("xdp") int steer(struct xdp_md *context)
{
    const __u8 *frame = (const __u8 *)(long)context->data;
    const void *end = (const void *)(long)context->data_end;
    if ((const void *)(frame + ETH_HLEN + 2 * TAG_LEN) > end)
        return XDP_PASS;
    if (has_priority_tag(frame))
        frame += TAG_LEN;
    const struct iphdr *ipv4 = (const struct iphdr *)(frame + ETH_HLEN);
    const struct ipv6hdr *ipv6 = (const struct ipv6hdr *)(frame + ETH_HLEN);
    if ((const void *)(ipv4 + 1) > end)
        return XDP_PASS;

    if (has_priority_tag(frame))
        return (int)redirect(&sockets, context->rx_queue_index, XDP_DROP);

    struct prefix destination = {.length = 128};
    const int type = frame[12] << 8 | frame[13];
    const struct udphdr *udp;
    int is_udp;
    if (type == ETH_P_IP) {
        const int is_fragment = (frame[ETH_HLEN + 6] & 0x3f) | frame[ETH_HLEN + 7];
        is_udp = ipv4->protocol == IPPROTO_UDP && !is_fragment;
        udp = (const struct udphdr *)(frame + ETH_HLEN + 4 * (frame[ETH_HLEN] & 0x0f));
        destination.address.in6_u.u6_addr16[5] = 0xffff;
        destination.address.in6_u.u6_addr32[3] = ipv4->daddr;
    } else if (type == ETH_P_IPV6 && (const void *)(ipv6 + 1) <= end) {
        destination.address = ipv6->daddr;
        is_udp = ipv6->nexthdr == IPPROTO_UDP;
        udp = (const struct udphdr *)(ipv6 + 1);
    } else {
        return XDP_PASS;
    }
    const __be16 *port = lookup(&prefixes, &destination);
    if (!port)
        return XDP_PASS;
    if (*port && (!is_udp || (const void *)(udp + 1) > end || udp->dest != *port))
        return XDP_PASS;
    // Without a socket the packet is dropped: the kernel would forward it unchecked.
    return (int)redirect(&sockets, context->rx_queue_index, XDP_DROP);
}
