"""The worker process behind Slicer's panels, which itself needs only NumPy and VTK.

A job is a folder. The panel writes REQUEST and ALIVE into it, and names it in a line of the
worker's input. The worker prints one line of JSON per step, writes REPLY, and ends at once if ALIVE
goes. It then prints DONE if it can take another job, and otherwise ends.
"""

REQUEST, REPLY, ALIVE, PREVIEW = "request.npz", "reply.npz", "alive", "preview.npz"
DONE = "job done"

# A parcel is a zip of the result folder and its exhibit. Scenes store it, so a change to either
# is a new format version.
PARCEL, RESULT, EXHIBIT = "parcel.zip", "result", "exhibit.npz"
EXHIBIT_VERSION = 4

MODULES = {  # their titles, by model
    "atlas": "ShapeComplex Atlas",
    "currents": "ShapeComplex Atlas",
    "double": "DoubleDiffeo",
    "mixture": "HybridMixtureRegistration",
}
