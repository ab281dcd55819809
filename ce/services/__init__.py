"""The CE's side of BFD, MPLS, BGP and LLDP. They run on the FEs; a CE says where, and collects their news."""
