include(GNUInstallDirs)
find_package(Python3 REQUIRED COMPONENTS Interpreter)

# The manual and the completions come from the program's own --help, so they cannot drift from it.
set(out ${CMAKE_CURRENT_BINARY_DIR})
add_custom_command(
  OUTPUT tenure.8 tenure.bash tenure.zsh
  COMMAND Python3::Interpreter ${CMAKE_CURRENT_SOURCE_DIR}/from_help.py $<TARGET_FILE:tenure> ${out}
  DEPENDS tenure from_help.py tenure.8.in tenure.bash.in
  COMMENT "Writing the manual and the shell completions")
add_custom_target(manual ALL DEPENDS tenure.8 tenure.bash tenure.zsh)

set(CMAKE_INSTALL_DEFAULT_COMPONENT_NAME main)
set(top ${PROJECT_SOURCE_DIR})
set(data ${CMAKE_INSTALL_DATADIR})
install(TARGETS tenure)
install(FILES ${out}/tenure.8 DESTINATION ${CMAKE_INSTALL_MANDIR}/man8)
install(FILES ${out}/tenure.bash DESTINATION ${data}/bash-completion/completions RENAME tenure)
install(FILES ${out}/tenure.zsh DESTINATION ${data}/zsh/vendor-completions RENAME _tenure)
install(FILES ${top}/systemd/tenure@.service DESTINATION lib/systemd/system)
install(FILES ${top}/systemd/59-tenure.rules ${top}/systemd/63-tenure.rules
              ${top}/systemd/90-tenure.rules DESTINATION lib/udev/rules.d)
install(PROGRAMS ${top}/systemd/tenure-sleep DESTINATION lib/systemd/system-sleep RENAME tenure)
install(FILES ${top}/config/example.toml ${top}/systemd/alerts.yml ${top}/systemd/dashboard.json
        DESTINATION ${data}/tenure)
install(FILES ${top}/README.md TYPE DOC OPTIONAL)
install(DIRECTORY ${top}/docs TYPE DOC)
# The manual links to it.
install(FILES ${top}/config/example.toml DESTINATION ${CMAKE_INSTALL_DOCDIR}/config)

# Two packages, so that only tenure-rbd depends on Ceph's libraries.
set(CPACK_GENERATOR DEB)
set(CPACK_VERBATIM_VARIABLES ON)
set(CPACK_STRIP_FILES ON)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_COMPONENTS_ALL main)
if(TARGET tenure_rbd)
  list(APPEND CPACK_COMPONENTS_ALL rbd)
endif()
set(CPACK_PACKAGE_CONTACT "The Tenure project" CACHE STRING "The packages' Maintainer field")
if(NOT CPACK_PACKAGE_CONTACT MATCHES "@")
  # Debian requires an address. This domain is reserved, and reaches no one.
  string(APPEND CPACK_PACKAGE_CONTACT " <packages@tenure.invalid>")
endif()
set(CPACK_PRE_BUILD_SCRIPTS ${CMAKE_CURRENT_SOURCE_DIR}/debian_policy.cmake)
set(CPACK_POST_BUILD_SCRIPTS ${CMAKE_CURRENT_SOURCE_DIR}/drop_ldconfig.cmake)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
# With no summary, each description's first line is its own.
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "")

set(CPACK_DEBIAN_MAIN_PACKAGE_NAME tenure)
set(CPACK_DEBIAN_MAIN_DESCRIPTION "SSD cache for block devices that spares the SSD
Tenure puts an SSD in front of slower disks, and writes to it only where that
earns hits. It serves the cached disks as local block devices or over NBD.
It also predicts, from a trace of a workload, what a cache would save.")
set(CPACK_DEBIAN_MAIN_PACKAGE_SUGGESTS "nbd-client, nvme-cli, tenure-rbd")
file(GLOB CPACK_DEBIAN_MAIN_PACKAGE_CONTROL_EXTRA debian/*)

set(CPACK_DEBIAN_RBD_PACKAGE_NAME tenure-rbd)
set(CPACK_DEBIAN_RBD_PACKAGE_SOURCE tenure)
set(CPACK_DEBIAN_RBD_DESCRIPTION "SSD cache for block devices - plug-in for Ceph images
Tenure puts an SSD in front of slower disks, and writes to it only where that
earns hits.

This package lets it cache the RBD images of a Ceph cluster.")
set(CPACK_DEBIAN_RBD_PACKAGE_DEPENDS "tenure (= ${PROJECT_VERSION})")
include(CPack)
