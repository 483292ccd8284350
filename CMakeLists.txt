cmake_minimum_required(VERSION 3.20.6...3.28.0 FATAL_ERROR)

project(ShapeComplex)

# The project's public address stands once, in the catalog entry. It is empty until there is one.
file(READ ${CMAKE_CURRENT_SOURCE_DIR}/Resources/ShapeComplex.json catalog_entry)
string(JSON address GET "${catalog_entry}" scm_url)

set(EXTENSION_HOMEPAGE "${address}")
set(EXTENSION_CONTRIBUTORS "The ShapeComplex contributors")
set(EXTENSION_DESCRIPTION "Builds the mean anatomy of brain structures, fibre bundles and white matter, tests whether groups differ, and shows where.")
set(EXTENSION_ICONURL "")
set(EXTENSION_SCREENSHOTURLS "")
if(address)
  set(EXTENSION_ICONURL "${address}/raw/main/Resources/ShapeComplex.png")
  set(EXTENSION_SCREENSHOTURLS "${address}/raw/main/Resources/Screenshots/atlas.png")
endif()
set(EXTENSION_DEPENDS "NA")

find_package(Slicer REQUIRED)
include(${Slicer_USE_FILE})

# The package that the modules share goes beside them.
file(GLOB_RECURSE package_scripts CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR}
  shapecomplex/*.py
  )
file(GLOB package_resources CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR}
  shapecomplex/report/assets/*
  )
slicerMacroBuildScriptedModule(
  NAME ShapeComplexPackage
  SCRIPTS ${package_scripts}
  RESOURCES ${package_resources} LICENSE
  )

add_subdirectory(ShapeComplexAtlas)
add_subdirectory(DoubleDiffeo)
add_subdirectory(HybridMixtureRegistration)

include(${Slicer_EXTENSION_GENERATE_CONFIG})
include(${Slicer_EXTENSION_CPACK})
