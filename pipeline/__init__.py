"""The seismology: functions and small state machines over arrays and records. No files, sockets or clocks."""
