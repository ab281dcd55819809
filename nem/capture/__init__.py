"""forz capture: one stream of frames from the ports of many FEs."""
