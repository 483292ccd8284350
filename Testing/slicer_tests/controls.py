def choose(menu, start):
    menu.setCurrentIndex(next(i for i in range(menu.count) if menu.itemText(i).startswith(start)))
