"""BFD, echoes and LLDP on a CE: the sessions of the router file, and those that FRR's bfdd hands over."""
