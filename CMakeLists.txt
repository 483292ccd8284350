cmake_minimum_required(VERSION 3.20.6...3.28.0 FATAL_ERROR)

project(ShapeComplex)

# The Extensions Index reads these without running CMake, so they hold no variables.
# Resources/address.py writes the addresses, which are empty until the project has one.
set(EXTENSION_HOMEPAGE "")
set(EXTENSION_CONTRIBUTORS "The ShapeComplex contributors")
set(EXTENSION_DESCRIPTION "Builds the mean anatomy of brain structures, fibre bundles and white matter, tests whether groups differ, and shows where.")
set(EXTENSION_ICONURL "")
set(EXTENSION_SCREENSHOTURLS "")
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
