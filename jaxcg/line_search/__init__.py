"""Line searches: one scalar state machine (`search`), and the conditions under which it accepts a step."""
