// Reads through C++ streams in main, and again while the process and a thread end.
#include <fstream>
#include <iostream>
#include <string>
#include <thread>

static void show_data() {
    std::ifstream file("data");
    size_t hash = 0;
    for (std::string line; std::getline(file, line);)
        hash = hash * 31 + std::hash<std::string>()(line);
    std::cout << hash << std::endl;
}

struct Reader {
    ~Reader() { show_data(); }
};

int main() {
    static Reader at_exit;
    show_data();
    std::thread([] {
        thread_local Reader at_thread_exit;
        show_data();
    }).join();
}
