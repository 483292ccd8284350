"""All that a module does, without a widget. The console calls it, and so does the panel.

Each class adds one job to the one before: base, subjects, viewing, fitting, and then StudyLogic for
an atlas or MixtureLogic. AtlasLogic adds the single atlas's choice of template.
"""
