# Ceph's libraries are large, so only this module links them. The program loads it on demand.
find_library(RBD_LIBRARY rbd)
find_library(RADOS_LIBRARY rados)
if(NOT RBD_LIBRARY OR NOT RADOS_LIBRARY)
  message(WARNING "librbd-dev is not installed, so this build cannot cache Ceph images")
  return()
endif()

add_library(tenure_rbd MODULE rbd.cpp)
target_include_directories(tenure_rbd PRIVATE ${PROJECT_SOURCE_DIR})
target_link_libraries(tenure_rbd PRIVATE ${RBD_LIBRARY} ${RADOS_LIBRARY})
set_target_properties(tenure_rbd PROPERTIES
  PREFIX "" OUTPUT_NAME tenure-rbd LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}
  CXX_VISIBILITY_PRESET hidden)
add_dependencies(tenure tenure_rbd)
install(TARGETS tenure_rbd DESTINATION lib/tenure COMPONENT rbd)
