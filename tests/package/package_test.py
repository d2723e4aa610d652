"""Builds the docs' programs outside the checkout, in each way that a user can get flyball.

Arguments: the source folder, the build folder.
"""
import os
import re
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

BUILD, SOURCE = Path(sys.argv.pop(2)), Path(sys.argv.pop(1))


def run(*command, **options):
    got = subprocess.run(command, capture_output=True, text=True, **options)
    assert got.returncode == 0, f"{command}\n{got.stdout}{got.stderr}"
    return got.stdout


def code_blocks(page):
    return re.findall(r"```cpp\n(.*?)```", page.read_text(), re.DOTALL)


class Package(unittest.TestCase):
    def setUp(self):
        self.folder = Path(tempfile.mkdtemp())
        self.addCleanup(shutil.rmtree, self.folder)
        (self.folder / "readme.cpp").write_text(code_blocks(SOURCE / "README.md")[0])

    def install(self):
        """Then moves it, as an installed package must not depend on where it was put."""
        run("cmake", "--install", BUILD, "--prefix", self.folder / "first")
        return (self.folder / "first").rename(self.folder / "prefix")

    def build(self, lines, *options):
        (self.folder / "CMakeLists.txt").write_text(
            f"cmake_minimum_required(VERSION 3.21)\nproject(user CXX)\n{lines}\n"
            "add_executable(readme readme.cpp)\ntarget_link_libraries(readme flyball::flyball)\n")
        run("cmake", "-GNinja", "-S", self.folder, "-B", self.folder / "build", *options)
        run("cmake", "--build", self.folder / "build", "-j", str(os.cpu_count()))
        self.assertIn("2000 done", run(self.folder / "build/readme"))

    def test_find_package_with_every_program_in_the_docs(self):
        blocks = [block for page in sorted(SOURCE.glob("docs/*.md")) for block in code_blocks(page)]
        parts = ["asio", "kafka", "models", "redis", "tbb"]
        if "FLYBALL_BUILD_KAFKA:BOOL=ON" not in (BUILD / "CMakeCache.txt").read_text():
            parts.remove("kafka")
            blocks = [block for block in blocks if "kafka.hpp" not in block]
        lines = f"find_package(flyball REQUIRED COMPONENTS {' '.join(parts)})\n"
        for number, block in enumerate(blocks):
            (self.folder / f"doc{number}.cpp").write_text(block)
            lines += f"add_executable(doc{number} doc{number}.cpp)\n"
            lines += f"target_link_libraries(doc{number} flyball::{' flyball::'.join(parts)})\n"
        prefix = self.install()
        self.build(lines, f"-DCMAKE_PREFIX_PATH={prefix}", "-DCMAKE_CXX_FLAGS=-Wall -Wextra -Werror")
        for number in range(len(blocks)):
            run(self.folder / f"build/doc{number}", cwd=self.folder)
        self.assertRegex(run(prefix / "bin/flyball", "--version"), r"^\d+\.\d+")
        self.assertIn(".TH FLYBALL", (prefix / "share/man/man1/flyball.1").read_text())
        run("bash", "-n", prefix / "share/bash-completion/completions/flyball")

    def test_pkg_config(self):
        path = next(self.install().glob("**/flyball.pc"))
        flags = run("pkg-config", "--cflags", "--libs", path).split()
        run("c++", "-std=c++20", "readme.cpp", *flags, cwd=self.folder)
        environment = {"LD_LIBRARY_PATH": str(path.parent.parent)}
        self.assertIn("2000 done", run(self.folder / "a.out", env=environment))

    def test_fetch_content_as_a_shared_library(self):
        origin = self.folder / "origin"
        shutil.copytree(SOURCE, origin, ignore=shutil.ignore_patterns(".git", "build*", "stage"))
        git = ["git", "-C", origin, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        run(*git, "init", "-b", "main")
        run(*git, "add", ".")
        run(*git, "commit", "-m", "copy")
        self.build("include(FetchContent)\n"
                   f"FetchContent_Declare(flyball GIT_REPOSITORY {origin.as_uri()} GIT_TAG main)\n"
                   "FetchContent_MakeAvailable(flyball)", "-DBUILD_SHARED_LIBS=ON",
                   "-DCMAKE_UNITY_BUILD=ON", "-DCMAKE_UNITY_BUILD_BATCH_SIZE=20",
                   "-DCMAKE_DISABLE_FIND_PACKAGE_TBB=ON", "-DCMAKE_DISABLE_FIND_PACKAGE_GTest=ON",
                   "-DCMAKE_DISABLE_FIND_PACKAGE_fmt=ON")


unittest.main()
