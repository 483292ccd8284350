def choose(menu, start):
    menu.setCurrentIndex(next(i for i in range(menu.count) if menu.itemText(i).startswith(start)))


def points(slicer, panel, name):
    return slicer.util.arrayFromModelPoints(panel.logic.viewer.model_nodes()[name]).copy()
