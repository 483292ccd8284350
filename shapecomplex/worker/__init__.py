"""The worker process behind Slicer's panels, which itself needs only NumPy and VTK.

A job is a folder. The panel writes REQUEST and ALIVE into it, and names it in a line of the
worker's input. The worker prints one line of JSON per step, writes REPLY, and ends at once if ALIVE
goes. It then prints DONE if it can take another job, and otherwise ends.
"""

REQUEST, REPLY, ALIVE, PREVIEW = "request.npz", "reply.npz", "alive", "preview.npz"
DONE = "job done"

# A scene stores each result as a zip of its folder and its presentation, so a change to either is a
# new format version.
ARCHIVE, RESULT, PRESENTATION = "result.zip", "result", "exhibit.npz"
START = "start.zip"  # an archive whose template a fit starts from
PRESENTATION_VERSION = 9
